"""Dense maps whose ridge and rank validation chooses: a sample is a row."""

import math

import numpy as np
import torch
from torch import Tensor

from linbench.baseline import linalg
from linbench.baseline.forms.base import Attempt, Data, Form, Map, Solved, kept, row_weights
from linbench.baseline.forms.regression import Regression, Rows, Sums, Vote, standardising
from linbench.baseline.pairs import in_chunks, mean_squares
from linbench.baseline.samples import pair_hashes

_ENOUGH = 1000  # validation targets; the fewer there are, the more cross-validation counts


class DenseMap(Map):
    """Its components come in order of importance."""

    encoder: Tensor
    decoder: Tensor

    def forward(self, inputs: Tensor) -> Tensor:
        return inputs @ self.encoder.T.to(inputs) @ self.decoder.T.to(inputs)


class OnFeatures(Form):
    """Reduced-rank ridge regression on some linear features of the input."""

    def __init__(self, data: Data, features: list[Tensor], words: str) -> None:
        super().__init__(data)
        self._words = words
        self._rows = [
            Rows(rows, None if pairs.weights is None else row_weights(self.sites, pairs.weights)[0])
            for rows, pairs in zip(features, data.splits, strict=True)
        ]
        self._regression = Regression(self._rows[0].gram)
        self._scale = data.train.output_weights.sqrt()

    def encoder(self, coefficients: Tensor) -> Tensor:
        """(components, features) as (components, inputs)."""
        raise NotImplementedError

    def fit(self, targets: list[Tensor], setting: tuple[float, int] | None = None) -> Solved:
        if self.data.train.weights is not None:
            targets = [each * self._scale.to(each) for each in targets]
        train, *val = self._sums(targets)
        scores = self._regression.scores(train.xy)
        if setting is None:
            ridge, basis = self._tune(scores, train.yy, self._regression.rotated(*val))
        else:
            ridge, basis = setting[0], self._directions(scores, *setting)
        rank = basis.shape[1]
        coefficients = self._regression.coefficients(scores @ basis, ridge)
        lower = 0 < rank < min(self._most, int(np.count_nonzero(self._regression.values)))
        fitted = DenseMap(
            words=self._words + f", cut to rank {rank}" * (lower and rank < self.data.rank),
            ridge=ridge,
            encoder=self.encoder(torch.from_numpy(coefficients.T.copy())),
            decoder=torch.from_numpy(basis) / self._scale.where(self._scale > 0, math.inf)[:, None],
        )
        return Solved(fitted, (ridge, rank))

    def _sums(self, targets: list[Tensor]) -> list[Sums]:
        return [rows.sums(each) for rows, each in zip(self._rows, targets, strict=True)]

    @property
    def _most(self) -> int:
        """Components past the model's rank serve only the curve, so many are not worth it."""
        most = min(len(self._regression.values), len(self._scale))
        return most if most * len(self._scale) <= 2**20 else min(most, 2 * self.data.rank)

    def _tune(self, scores: np.ndarray, total: float, val: Sums) -> tuple[float, np.ndarray]:
        """The ridge for the whole map, then its rank, then the ridge for that rank."""
        assert self.data.val is not None
        share = max(1 - self.data.val.numbers / _ENOUGH, 0) * (not self.data.in_time)
        ridge, error = self._regression.tune(scores, val, Vote(share, len(self.data.train), total))
        if error > 0.999 * val.yy:
            return ridge, np.zeros((scores.shape[1], 0))
        basis = self._directions(scores, ridge, self._most)
        along, exact = scores @ basis, val.xy @ basis
        fitted = along * self._regression.inverse(ridge)[:, None]
        gains = (fitted * (2 * exact - val.xx @ fitted)).sum(axis=0)
        rank = len(gains)
        if rank and (left := error + gains[::-1].cumsum()[::-1]).min() < 0.998 * error:
            rank = max(int(left.argmin()), 1)
        if (used := min(rank, self.data.rank)) < len(gains):
            ridge, _ = self._regression.tune(along[:, :used], val._replace(xy=exact[:, :used]))
            return ridge, self._directions(scores, ridge, rank)
        return ridge, basis

    def _directions(self, scores: np.ndarray, ridge: float, count: int) -> np.ndarray:
        """The leading left singular vectors of the paper's C L⁺ᵀ."""
        if not count:
            return np.zeros((scores.shape[1], 0))
        whitened = scores * np.sqrt(self._regression.inverse(ridge))[:, None]
        return np.ascontiguousarray(linalg.leading_directions(whitened, count, faint=False)[1])


class Dense(OnFeatures):
    """On the inputs from `start` on. With fewer samples than those, on the span of the samples."""

    def __init__(self, data: Data, *, standardised: bool = False, start: int = 0) -> None:
        features = [pairs.inputs[:, start:] for pairs in data.splits]
        self._start, self._span = start, None
        self._units = torch.ones(features[0].shape[1], dtype=torch.float64)
        if standardised:
            self._units = torch.from_numpy(standardising(mean_squares(features[0]).numpy()))
            features = [rows * self._units.to(rows) for rows in features]
        if len(features[0]) < features[0].shape[1]:
            span = linalg.leading_directions(
                features[0].double().numpy(), len(features[0]), faint=False
            )[1]
            if span.size:
                self._span = basis = torch.from_numpy(np.ascontiguousarray(span))
                features = [in_chunks(lambda x: x.double() @ basis, rows) for rows in features]
        words = "dense on standardised features" if standardised else "dense with a tuned ridge"
        super().__init__(data, features, "dense on the side inputs" if start else words)

    def encoder(self, coefficients: Tensor) -> Tensor:
        if self._span is not None:
            coefficients = coefficients @ self._span.T
        return torch.nn.functional.pad(coefficients * self._units, (self._start, 0))


def fits(data: Data, start: int = 0) -> bool:
    (samples, p), q = data.train.inputs[:, start:].shape, data.train.targets.shape[1]
    side = min(samples, p)
    return 0 < side <= linalg.LARGE and side * max(p, q) <= data.room


def least_error(data: Data) -> float:
    """No dense form does better on validation: it predicts within the training targets' span.

    That is worth knowing only where they are few for their size, and gives 0 elsewhere.
    """
    targets, val = data.train.targets, data.val
    if val is None or any(pairs.weights is not None for pairs in data.splits):
        return 0.0
    distinct = np.unique(pair_hashes(rows := targets.numpy(), rows), return_index=True)[1]
    if len(distinct) > min(targets.shape[1] / 2, linalg.LARGE):
        return 0.0
    span = linalg.leading_directions(rows[distinct].astype(np.float64), len(distinct), faint=False)
    basis = torch.from_numpy(np.ascontiguousarray(span[1]))
    return float(val.errors(in_chunks(lambda y: y.double() @ basis @ basis.T, val.targets)).mean())


def search_plain(data: Data, attempt: Attempt) -> None:
    if fits(data):
        attempt(kept(Dense))


def search_standardised(data: Data, attempt: Attempt) -> None:
    variances = mean_squares(data.train.inputs)
    varying = variances[variances > 0]
    if fits(data) and len(varying) and varying.max() > 9 * varying.min():
        attempt(kept(Dense, standardised=True))


def search_side_inputs(data: Data, attempt: Attempt) -> None:
    if fits(data, start := math.prod(data.shapes.main)):
        attempt(kept(Dense, standardised=True, start=start))
