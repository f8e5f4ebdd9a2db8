"""Convolutions over 1 to 3 axes: a neighbourhood is a row, and channels mix."""

import math
from functools import partial

import numpy as np
import torch
from torch import Tensor
from torch.nn import functional

from linbench.baseline.forms.axes import Reading
from linbench.baseline.forms.base import (
    Attempt,
    Data,
    Form,
    Map,
    Picture,
    Plan,
    Solved,
    least,
    row_weights,
)
from linbench.baseline.forms.regression import Regression, Rows, standardising
from linbench.baseline.pairs import Pairs, spaced

_EDGES = {"zero": "constant", "reflected": "reflect", "repeated": "edge", "periodic": "wrap"}
_WIDTHS = (3, 5, 7, 9, 11, 15, 21, 33, 65, 129, 257, 513)
_CHEAP, _MOST = 120, 1200  # features of a row: always tried, and never passed
_ROWS_PER_FEATURE = 250  # leaves the error 0.4% above the optimum


class ConvolutionMap(Map):
    edges: tuple[str, ...]
    kernel: Tensor  # (target channels, input channels, *widths)

    def forward(self, inputs: Tensor) -> Tensor:
        convolve = getattr(functional, f"conv{len(self.edges)}d")
        padded = _padded(
            self.source.fold(inputs), self.target.grid, self.kernel.shape[2:], self.edges
        )
        return self.target.unfold(
            convolve(padded.movedim(-1, 1), self.kernel.to(inputs)).movedim(1, -1)
        )

    def resized(self, shape: tuple[int, ...]) -> Map | None:
        if len(shape) != len(self.source.shape):
            return None
        source = self.source.with_cells(tuple(shape[axis] for axis in self.source.axes))
        sites = np.add(source.grid, self.target.grid) - self.source.grid
        if (
            source.shape != shape
            or np.remainder(source.cells, source.block).any()
            or min(sites) < 1
        ):
            return None
        cells = tuple((sites * self.target.block).tolist())
        return self.replace(source=source, target=self.target.with_cells(cells))

    def picture(self) -> Picture:
        """The kernel of the most energy, through its middle if it has three axes."""
        kernels = self.kernel.flatten(0, 1).cpu()
        strongest = int(kernels.flatten(1).norm(dim=1).argmax())
        values = kernels[strongest]
        values = values[len(values) // 2] if values.ndim == 3 else values
        channels = ", channel {1} to {0}".format(*divmod(strongest, self.kernel.shape[1]))
        origin = tuple(-(width // 2) for width in values.shape)
        return Picture(
            self.words + channels * (len(kernels) > 1), values.numpy(), origin, ("offset", "offset")
        )


class Convolution(Form):
    def __init__(self, data: Data, *, reading: Reading, width: int, edges: tuple[str, ...]) -> None:
        super().__init__(data)
        self._source, self.sites = reading
        self._widths, self._edges = _widths(reading, width), edges
        self._places, self._rows = zip(*map(self._neighbourhoods, data.splits), strict=True)
        gram = self._rows[0].gram
        self._regression = Regression(gram, standardising(gram.diagonal()))

    def _neighbourhoods(self, pairs: Pairs) -> tuple[tuple, Rows]:
        """A bounded number of rows, drawn from the sites that count; and where they lie."""
        features = self._source.channels * math.prod(self._widths)
        wanted = max(_ROWS_PER_FEATURE * features, 2**15) // (1 if pairs is self.data.train else 8)
        wanted = min(wanted, 2 * self.data.room // features)
        counted = 1.0 if pairs.weights is None else float((pairs.weights[:64] > 0).float().mean())
        enough = max(4 * wanted / math.prod(self.sites.grid) / max(counted, 1e-3), 256)
        samples = spaced(
            len(pairs),
            max(
                int(min(enough, self.data.room / 4 / pairs.inputs.shape[1] / max(counted, 0.1))), 1
            ),
        )
        inputs = self._source.fold(pairs.inputs[samples])
        weights, rows = None, np.arange(len(inputs) * math.prod(self.sites.grid))
        if pairs.weights is not None:
            weights = row_weights(self.sites, pairs.weights[samples])[0]
            rows = np.flatnonzero(weights.numpy()) if weights.any() else rows
        if len(rows) > wanted:
            rows = np.sort(np.random.default_rng(0).choice(rows, wanted, replace=False))
        patches = _padded(inputs, self.sites.grid, self._widths, self._edges)
        for axis, width in enumerate(self._widths, 1):
            patches = patches.unfold(axis, width, 1)
        place = np.unravel_index(rows, (len(inputs), *self.sites.grid))
        picked = torch.from_numpy(patches.numpy()[place]).flatten(1)
        return (samples, rows), Rows(picked, None if weights is None else weights[rows])

    def fit(self, targets: list[Tensor], setting: float | None = None) -> Solved:
        train, *val = (
            rows.sums(self.sites.rows(each[samples])[picked])
            for rows, each, (samples, picked) in zip(self._rows, targets, self._places, strict=True)
        )
        solved, ridge = self._regression.fit(train, val, setting)
        coefficients = torch.from_numpy(solved.T.copy())
        fitted = ConvolutionMap(
            words=self._words(),
            ridge=ridge,
            source=self._source,
            target=self.sites,
            edges=self._edges,
            kernel=coefficients.reshape(len(coefficients), -1, *self._widths),
        )
        return Solved(fitted, ridge)

    def _words(self) -> str:
        size = "×".join(map(str, self._widths)) + "-point" * (len(self._widths) == 1)
        kinds = list(dict.fromkeys(self._edges))
        edges = f" with {' and '.join(kinds)} edges" * (kinds != ["zero"])
        block = max(self._source.block, self.sites.block)
        return f"{size} convolution{edges}" + f", on blocks of {'×'.join(map(str, block))}" * (
            max(block) > 1
        )


def _widths(reading: Reading, width: int) -> tuple[int, ...]:
    """No wider than reaches across the grid. Where the target lies between sites, one wider."""
    sizes = zip(reading[0].grid, reading[1].grid, strict=True)
    return tuple(min(width, 2 * ours - 1) + (ours - theirs) % 2 for ours, theirs in sizes)


def _padded(
    folded: Tensor, grid: tuple[int, ...], widths: tuple[int, ...], edges: tuple[str, ...]
) -> Tensor:
    """Padded, or cropped, so that a kernel of those widths leaves that grid."""
    for axis, (wanted, width, edge) in enumerate(zip(grid, widths, edges, strict=True), 1):
        size = folded.shape[axis]
        margin = (wanted + width - 1 - size) // 2
        if edge == "zero" or margin <= 0:
            folded = functional.pad(folded, (0, 0) * (folded.ndim - 1 - axis) + (margin, margin))
        else:
            index = np.pad(np.arange(size), margin, _EDGES[edge])  # type: ignore[call-overload]
            folded = folded.index_select(axis, torch.from_numpy(index).to(folded.device))
    return folded


def _features(reading: Reading, width: int) -> int:
    return reading[0].channels * math.prod(_widths(reading, width))


def _plan(reading: Reading, width: int, edges: tuple[str, ...] | None = None) -> Plan:
    edges = edges or ("zero",) * len(reading[0].axes)
    return partial(Convolution, reading=reading, width=width, edges=edges)


def search(data: Data, attempt: Attempt) -> None:
    """Most axes first. A grid of fewer is followed up only if its narrowest kernel comes close."""
    most, best = min(_MOST, math.isqrt(data.room)), math.inf
    possible = [it for it in data.grids if _features(it, 3) <= most]
    for axes in (3, 2, 1):
        if plans := {it: _plan(it, 3) for it in possible if len(it[0].axes) == axes}:
            for blocked in (it for it in plans if max(it[0].block + it[1].block) > 1):
                attempt(_plan(blocked, 1))
            reading, error = least(attempt, plans)
            if error < 1.25 * best:
                best = min(best, _follow_up(reading, most, attempt))


def _follow_up(reading: Reading, most: int, attempt: Attempt) -> float:
    """Settle the edges, then the width, then whether the kernel alternates. Gives the error."""
    # Along one axis, a long kernel may reach from either end to the other.
    reach = max(reading[0].grid) * (2 if len(reading[0].axes) == 1 else 1)
    widths = [width for width in _WIDTHS if width < reach and _features(reading, width) <= most]
    best, (edges, error) = 3, _choose_edges(reading, 3, attempt)
    for width in widths[1:]:
        if (wider := attempt(_plan(reading, width, edges)).error) < 0.99 * error:
            best, error = width, wider
        elif _features(reading, width) > _CHEAP:
            break
    if best > 3 and _features(reading, best) <= 2 * _CHEAP:
        edges, error = _choose_edges(reading, best, attempt)  # a narrow kernel may have misjudged
    if max(reading[0].block + reading[1].block) == 1 and all(
        n % 2 == 0 for v in reading for n in v.cells
    ):
        # Strided layers and colour mosaics treat even and odd cells differently.
        pairs = (2,) * len(edges)
        blocked = reading[0].replace(block=pairs), reading[1].replace(block=pairs)
        if _features(blocked, width := (best // 2 + 1) | 1) <= 4 * _CHEAP:
            error = min(error, attempt(_plan(blocked, width, edges)).error)
    return error


def _choose_edges(reading: Reading, width: int, attempt: Attempt) -> tuple[tuple[str, ...], float]:
    axes = len(reading[0].axes)
    edges, error = least(attempt, {(e,) * axes: _plan(reading, width, (e,) * axes) for e in _EDGES})
    # A globe or a channel is periodic along some axes only.
    other = "repeated" if edges[0] == "periodic" else "periodic"
    for axis in range(axes if axes > 1 else 0):
        mixed = (*edges[:axis], other, *edges[axis + 1 :])
        if (found := attempt(_plan(reading, width, mixed)).error) < 0.997 * error:
            edges, error = mixed, found
    return edges, error
