"""The one way from pairs to a baseline, for `fit`, `compare`, the callback and the leaderboard."""

from collections.abc import Iterator
from contextlib import AbstractContextManager, contextmanager, nullcontext
from dataclasses import replace
from functools import cache, partial
from typing import NamedTuple

import numpy as np
import torch
from threadpoolctl import ThreadpoolController

from linbench.baseline import settings
from linbench.baseline.baselines import Baselines, at_rank
from linbench.baseline.collection import Collection, InTurn
from linbench.baseline.core.chunks import in_chunks
from linbench.baseline.core.pairs import Pairs
from linbench.baseline.core.samples import Samples
from linbench.baseline.core.shapes import Shape, Shapes
from linbench.baseline.exact.maps import KNOWN, ExactMaps
from linbench.baseline.exact.scatter import Scatter
from linbench.baseline.exact.solver import memory_needed
from linbench.baseline.forms import FORMS
from linbench.baseline.forms.paper import Paper
from linbench.baseline.maps.model import DENSE, LinearBaseline
from linbench.baseline.options import FitOptions
from linbench.baseline.selection.context import context_of
from linbench.baseline.selection.folds import HoldOut
from linbench.baseline.selection.search import OnProgress
from linbench.baseline.selection.select import Selector, Shortlist
from linbench.baseline.selection.truncation import with_training_curve
from linbench.progress import progress

_NO_PHYSICS = (
    "The known operator's map was not fitted on these pairs. It is a dense map, and takes no mask "
    "that differs from sample to sample."
)


class _Searched(NamedTuple):
    """What the last search was run on."""

    task: tuple
    pairs: int
    targets: int  # distinct ones


class BaselineFitter:
    """Takes batches of pairs, and solves for the baseline as often as it is asked.

    The first solve searches the forms. Later ones refit the finalists, until the pairs have grown
    enough for another search. Its memory is bounded, however many pairs it is given.

    Args:
        processes: How many fitters share the pairs of a distributed run.
        map_only: Whether only the baseline is wanted, of pairs that are all in memory. Then there
            is no floor, the dense map is solved only if it may win, and `train_mse` is exact.
    """

    def __init__(self, options: FitOptions, processes: int = 1, *, map_only: bool = False) -> None:
        self.options, self._map_only = options, map_only
        budget = options.budget
        sums = Scatter(budget, for_tuning=options.ridge == "auto")
        capacity = self._capacity(with_sums=True) / processes
        self._train = Collection(capacity, sums, options.physics, in_memory=map_only)
        self._val = Collection(min(settings.VALIDATION_BYTES, budget.gb * 1e9 / 16) / processes)
        self._shortlist: Shortlist | None = None
        self._searched = _Searched((), 0, 0)
        # The dense map and the floor, as they were when the sums were given up.
        self._last_dense: tuple[LinearBaseline | None, float | None] = None, None

    @property
    def count(self) -> int:
        """How many training pairs this process has been given."""
        return self._train.count

    @property
    def shapes(self) -> Shapes | None:
        """Those of the training pairs, once there are some."""
        return self._train.shapes

    def make_room(self, x: Samples, y: Samples, rank: int, samples: int) -> None:
        """Where the dense map of so many samples is over the budget, leave it out, or refuse."""
        p, q, budget = x.rows.shape[1], y.rows.shape[1], self.options.budget
        needed = memory_needed(samples, p, q, min(rank, samples), autoencode=y.rows is x.rows)
        if self.options.form == DENSE or not budget.fits(4 * settings.FEWEST_KEPT * (p + q)):
            purpose = f"A baseline of rank {rank:,} for {samples:,} samples of {p:,} features"
            budget.require(needed, purpose)
        elif self._train.sums is not None and not budget.fits(needed):
            self._train.drop_sums()
            growth = self._capacity(with_sums=False) / self._capacity(with_sums=True)
            self._train.sample.capacity *= growth

    def update(
        self,
        x: Samples,
        y: Samples,
        weights: np.ndarray | None = None,
        main_shape: Shape | None = None,
        hashes: np.ndarray | None = None,
    ) -> None:
        """Add training pairs. Their rows may be kept by reference.

        Args:
            weights: (samples, outputs): how much the loss counts each target.
            main_shape: That of the main input, if side inputs follow it.
            hashes: Those of the pairs, if they are at hand.
        """
        self._train.add(x, y, weights, main_shape, hashes)

    def update_validation(
        self,
        x: Samples,
        y: Samples,
        weights: np.ndarray | None = None,
        main_shape: Shape | None = None,
    ) -> None:
        """Add pairs that choose among the forms. Without any, training pairs are held out."""
        self._val.shapes = self._val.shapes or self._train.shapes
        self._val.add(x, y, weights, main_shape)

    def solve(self, rank: int, in_turn: InTurn | None = None) -> Baselines:
        """In a distributed run, call it in each process, with the exchange between them."""
        train, val = self._train, self._val
        if in_turn is not None:
            train, val = train.gathered(in_turn), val.gathered(in_turn)
        with _plain_torch(), progress(show=self.options.verbose) as on_progress:
            exact = None
            if train.sums is not None:
                exact = self._exact(train.sums, train.fixed_weights, rank, not self._map_only)
            papers = self._papers(train, exact, rank)
            assert train.shapes is not None
            if exact is not None and (not self._map_only or rank < train.shapes.max_rank):
                on_progress("the paper's dense map")
                _ = exact.dense  # before the forms, so that their memory and its do not add up
            best = self._best(train, val, papers, rank, on_progress)
            dense, floor = self._last_dense
            if train.weights_vary and (self.options.form == DENSE or not self._map_only):
                filled = self._filled_in(train, best, rank)
                if filled is not None:
                    best = filled if self.options.form == DENSE else best
                    dense, floor = at_rank(filled, rank), None
            elif exact is not None and not self._map_only:
                dense, floor = at_rank(exact.dense, rank), exact.floor
            best.notes += self._notes(train, best, dense)
            if self._is_far_behind(best, train):
                self._train.drop_sums()
                self._last_dense = dense, floor
            seen = np.unique(np.concatenate(train.fingerprints))
            return Baselines(_padded(best, rank), rank, floor, dense, seen)

    def _best(
        self,
        train: Collection,
        val: Collection,
        papers: list[Paper],
        rank: int,
        on_progress: OnProgress,
    ) -> LinearBaseline:
        """The held-out baseline."""
        assert train.shapes is not None
        if papers and self._leaves_no_choice(train, val, rank):
            return papers[0].solve_all().replace()
        pairs = train.sample.pairs(train.shapes, by_arrival=not val.count)
        held_out = val.sample.pairs(train.shapes).to(pairs.inputs.dtype) if val.count else None
        self._forget_stale_search(train, val, rank, cheap=pairs.dense_work <= settings.COSTLY_WORK)
        options = replace(self.options, physics=None) if train.weights_vary else self.options
        hold_out = HoldOut(pairs, held_out, options.affine, options.max_elements)
        selector = Selector(
            forms=tuple(form for form in FORMS if form.dense or options.form != DENSE),
            papers=papers,
            needs_papers=not self._map_only,
            hold_out=hold_out,
            context=context_of(pairs, hold_out, rank, options),
            on_progress=on_progress,
        )
        with _fewer_threads():
            selection = selector.select(self._shortlist)
        del selector, hold_out  # their folds are copies of the pairs
        self._shortlist = selection.shortlist
        if selection.is_exact:
            return selection.baseline
        on_progress("the training error")
        scored = pairs if self._map_only else pairs.thinned(settings.HELD_OUT_NUMBERS)
        return with_training_curve(selection.baseline, scored, rank)

    def _forget_stale_search(
        self, train: Collection, val: Collection, rank: int, *, cheap: bool
    ) -> None:
        """A search stands until the task changes or the pairs have grown enough.

        The same targets under fresh noise seldom change which form wins, so where a search is
        costly, only new targets count.
        """
        over_budget = train.sums is None and self._last_dense[0] is None
        task = rank, bool(val.count), train.weights_vary, over_budget
        now = _Searched(task, train.count, len(np.unique(np.concatenate(train.fingerprints))))
        then = self._searched
        grown = now.pairs >= settings.SEARCH_AGAIN * then.pairs
        if task != then.task or (grown and (cheap or now.targets >= 2 * then.targets)):
            self._shortlist, self._searched = None, now

    def _leaves_no_choice(self, train: Collection, val: Collection, rank: int) -> bool:
        """Whether the exact map is the baseline, without any search."""
        assert train.shapes is not None
        if self.options.form == DENSE:
            return True
        # A fifth of so few pairs would be no evidence.
        wide = train.shapes.target_size >= settings.FEWEST_FEATURES
        if not val.count and train.count < (3 if wide else 2 * settings.FOLDS):
            return True
        plenty = train.count >= settings.PLENTY_PER_INPUT * train.shapes.input_size
        return plenty and train.autoencodes and rank < train.shapes.max_rank

    def _exact(
        self, sums: Scatter, weights: np.ndarray | None, rank: int, with_floor: bool = False
    ) -> ExactMaps:
        affine, ridge = self.options.affine, self.options.ridge
        return ExactMaps(sums, rank, ridge, affine=affine, weights=weights, with_floor=with_floor)

    def _exact_of(self, pairs: Pairs, x: Samples, y: Samples, rank: int) -> ExactMaps:
        sums = Scatter(self.options.budget, for_tuning=self.options.ridge == "auto")
        sums.add(x, y)
        return self._exact(sums, pairs.fixed_weights(), rank)

    def _papers(self, train: Collection, exact: ExactMaps | None, rank: int) -> list[Paper]:
        """The exact maps as forms: the known operator's, if there is one, and the paper's."""
        if exact is None:
            return []

        def dense_of(part: Pairs) -> LinearBaseline:
            return self._exact_of(part, *part.as_samples(), rank).dense

        papers, physics = [Paper(DENSE, lambda: exact.dense, dense_of)], self.options.physics
        if physics is not None and train.signals is not None:

            def known_of(part: Pairs) -> LinearBaseline:
                clean = physics.signals(*part.as_samples())
                return self._exact_of(part, clean, clean, rank).known(physics)

            whole = self._exact(train.signals, train.fixed_weights, rank)
            papers.insert(0, Paper(KNOWN, cache(partial(whole.known, physics)), known_of))
        return papers

    def _filled_in(
        self, train: Collection, pilot: LinearBaseline, rank: int
    ) -> LinearBaseline | None:
        """The paper's map takes no weights by sample, so the pilot fills in what they leave out."""
        assert train.shapes is not None
        pairs = train.sample.pairs(train.shapes)
        assert pairs.weights is not None
        own = in_chunks(lambda rows: pilot(rows).reshape(len(rows), -1), pairs.inputs)
        shares = pairs.weights / pairs.weights.amax(dim=0).clamp(min=1e-30)
        x, y = replace(pairs, targets=own + shares * (pairs.targets - own)).as_samples()
        sizes = train.shapes.input_size, train.shapes.target_size
        needed = memory_needed(len(pairs), *sizes, min(rank, len(pairs)), autoencode=False)
        if self.options.form != DENSE and not self.options.budget.fits(needed):
            return None
        dense = self._exact_of(pairs, x, y, rank).dense
        # Its own curve would count the filled targets, whose errors are near zero.
        curve = dense.rank_curve(pairs.inputs, pairs.targets, mask=pairs.weights)
        return dense.replace({"train_curve": torch.from_numpy(curve)})

    def _is_far_behind(self, best: LinearBaseline, train: Collection) -> bool:
        """Whether the dense map is costly, and out of reach of the baseline."""
        assert train.shapes is not None
        errors = [mse for form, mse in best.forms.items() if form.split(",")[0] in (DENSE, KNOWN)]
        costly = train.shapes.input_size > settings.COSTLY_INPUTS
        return costly and bool(errors) and min(errors) > settings.REACH * best.forms[best.form]

    def _notes(
        self, train: Collection, best: LinearBaseline, dense: LinearBaseline | None
    ) -> tuple[str, ...]:
        limit, notes = f"the memory budget of {self.options.budget.gb:.3g} GB", []
        if dense is None and train.sums is None and not (self._map_only and train.weights_vary):
            notes.append(f"The dense map was left out, because it does not fit {limit}.")
        elif dense is not None and dense is self._last_dense[0] and dense.samples < train.count:
            notes.append(
                f"The dense map was far behind, so it and the floor are those of the first "
                f"{dense.samples:,} of the {train.count:,} training pairs."
            )
        if best.samples < train.count:
            notes.append(
                f"The baseline was fitted on a random {best.samples:,} of the {train.count:,} "
                f"training pairs, to keep within {limit}."
            )
        if self.options.physics is not None and train.signals is None:
            notes.append(_NO_PHYSICS)
        return tuple(notes)

    def _capacity(self, *, with_sums: bool) -> float:
        """Bytes of training pairs for the forms. Their solve needs about five times as much."""
        budget = 1e9 * self.options.budget.gb
        usual = min(budget / 6, settings.SAMPLE_BYTES)
        return min(max(usual, budget / (10 if with_sums else 24)), settings.MOST_SAMPLE_BYTES)


def _padded(baseline: LinearBaseline, rank: int) -> LinearBaseline:
    """Of the rank asked for, where that costs little."""
    width = max(len(baseline.input_mean), len(baseline.target_mean))
    complete = baseline.rank < rank and baseline.spectrum[-1] == 0
    if complete and rank * width <= settings.PADDED_NUMBERS:
        return baseline.truncate(rank)
    return baseline


@contextmanager
def _plain_torch() -> Iterator[None]:
    """Whatever modes the caller's training has set."""
    # In torch 2.5, get_default_device() does not see a `with torch.device(...)`.
    on_cpu = nullcontext() if torch.empty(0).is_cpu else torch.device("cpu")
    with torch.inference_mode(False), torch.no_grad(), torch.autocast("cpu", enabled=False), on_cpu:
        yield


def _fewer_threads() -> AbstractContextManager:
    """Give torch half its threads.

    A search alternates between NumPy and torch. Each has a thread for every core, and those of the
    idle one keep spinning, so at full strength they slow each other down severalfold.

    `torch.set_num_threads` would also stop MKL from running small products on one thread. That
    lasts, and slows the rest of a transformer's training by a fifth.
    """
    return _openmp().limit(limits=max(torch.get_num_threads() // 2, 1))


@cache
def _openmp() -> ThreadpoolController:
    return ThreadpoolController().select(user_api="openmp")
