"""From training pairs to the two baselines: the floor, and the map that held-out data scores."""

import math
from collections.abc import Iterator
from contextlib import contextmanager, nullcontext
from dataclasses import dataclass, field
from functools import cached_property, partial
from typing import Any, Literal

import numpy as np
import torch

from linbench.baseline import linalg
from linbench.baseline.choice import Choice, Exact
from linbench.baseline.collection import Collection
from linbench.baseline.memory import Budget
from linbench.baseline.model import DENSE, LinearBaseline
from linbench.baseline.operators import Physics
from linbench.baseline.pairs import Pairs, in_chunks
from linbench.baseline.progress import progress
from linbench.baseline.samples import Samples
from linbench.baseline.scatter import Scatter
from linbench.baseline.search import FAMILIES, Tell
from linbench.baseline.solver import Ridge, Solver, check_ridge, memory_needed
from linbench.errors import LinbenchError

FormName = Literal["auto", "dense"]

KNOWN = "known operator"
_COSTLY = 2048  # input features past which a dense map far behind is not solved again
_NO_PHYSICS = (
    "The known operator's map was not fitted on these pairs. It is a dense map, and takes no mask "
    "that differs from sample to sample."
)
_FEWEST_HELD = 32  # pairs that the budget must hold for any form
_PADDED = 2**24  # numbers up to which a map is padded with zeros to the rank asked for


@dataclass(frozen=True)
class Baselines:
    every_rank: LinearBaseline  # tuned for `rank`, with higher ranks where they are affordable
    rank: int
    floor_mse: float | None
    dense: LinearBaseline | None = None  # the paper's map at `rank`, from the pairs alone
    # Sorted hashes of the training samples, to tell held-out ones that are among them.
    fingerprints: np.ndarray = field(default_factory=lambda: np.empty(0, np.uint64), repr=False)

    @cached_property
    def held_out(self) -> LinearBaseline:
        return _at_rank(self.every_rank, self.rank)

    @property
    def max_rank(self) -> int:
        return min(len(self.every_rank.input_mean), len(self.every_rank.target_mean))

    @classmethod
    def given(cls, baseline: LinearBaseline, rank: int) -> "Baselines":
        """A user's own map. One of lower rank than the model would flatter it, so is refused."""
        try:
            enough = baseline if baseline.rank >= rank else baseline.truncate(rank)
        except LinbenchError:
            raise LinbenchError(
                f"The baseline has rank {baseline.rank}, but the model has rank {rank}. "
                f"Fit the baseline at rank {rank}, or pass rank={baseline.rank}."
            ) from None
        return cls(enough, rank, None)


@dataclass(frozen=True)
class Recipe:
    """How the held-out baseline is fitted."""

    affine: bool = True
    ridge: Ridge = "auto"
    physics: Physics | None = None
    memory_gb: float | None = None
    form: FormName = "auto"
    verbose: bool = True

    @classmethod
    def checked(
        cls,
        affine: bool,
        ridge: Ridge,
        operator: Any,
        task: str | None,
        noise_std: Any,
        memory_gb: float | None,
        form: FormName = "auto",
    ) -> "Recipe":
        check_ridge(ridge)
        Budget(memory_gb)
        if form not in ("auto", DENSE):
            raise LinbenchError(
                f"The form is {form!r}. Pass 'auto' for the best of the forms, or 'dense' for "
                "the paper's map alone."
            )
        if operator is None and task is None and noise_std is None:
            return cls(affine, ridge, None, memory_gb, form if ridge == "auto" else "dense")
        if ridge != "auto":
            raise LinbenchError("A known operator or noise leaves no ridge to choose. Drop ridge=.")
        task = task or ("denoise" if operator is None else "inverse")
        physics = Physics(task, operator, 0.0 if noise_std is None else noise_std)
        return cls(affine, ridge, None if task == "autoencode" else physics, memory_gb, form)

    @cached_property
    def budget(self) -> Budget:
        return Budget(self.memory_gb)

    def collection(self, processes: int = 1) -> Collection:
        """An empty one, for training pairs."""
        sums = Scatter(self.budget, for_tuning=self.ridge == "auto")
        return Collection(self._capacity(dense=True) / processes, sums, self.physics)

    def make_room(self, pairs: Collection, x: Samples, y: Samples, rank: int, samples: int) -> None:
        """Where the dense map of so many samples is over the budget, leave it out, or refuse."""
        p, q = x.rows.shape[1], y.rows.shape[1]
        needed = memory_needed(samples, p, q, min(rank, samples), autoencode=y.rows is x.rows)
        if self.form == DENSE or not self.budget.fits(_FEWEST_HELD * (p + q)):
            purpose = f"A baseline of rank {rank:,} for {samples:,} samples of {p:,} features"
            self.budget.require(needed, purpose)
        elif pairs.sums is not None and not self.budget.fits(needed):
            pairs.drop_sums()
            pairs.sample.capacity *= self._capacity(dense=False) / self._capacity(dense=True)

    def drop_what_lost(self, pairs: Collection, baselines: Baselines) -> None:
        """Stop the sums of a costly dense map that is far behind. Its last fit stays in view."""
        best, dense = baselines.every_rank, baselines.dense
        errors = [mse for form, mse in best.forms.items() if form.split(",")[0] in (DENSE, KNOWN)]
        if errors and len(best.input_mean) > _COSTLY and min(errors) > 1.3 * best.forms[best.form]:
            pairs.drop_sums()
            pairs.last_dense = dense, baselines.floor_mse

    def _capacity(self, *, dense: bool) -> float:
        """Bytes of training pairs for the forms. Their solve needs about five times as much."""
        budget = 1e9 * self.budget.gb
        return min(max(min(budget / 6, 2**29), budget / (10 if dense else 24)), 2**33)

    def solve(self, pairs: Collection, val: Collection | None, rank: int) -> Baselines:
        """`val` chooses among the forms. Without it, the last of the training pairs do."""
        with _plain_torch(), progress(show=self.verbose) as tell:
            tell("the dense map")
            exact, floor = self._exact(pairs, rank)
            best = exact[0] if exact else None
            if best is None or self.form != DENSE:
                best = self._choose(pairs, val, rank, exact, tell)
            if pairs.weights_vary:
                exact = self._filled_in(pairs, best, rank)
                best = exact[0] if self.form == DENSE else best
            dense, floor = (_at_rank(exact[-1], rank), floor) if exact else pairs.last_dense
            best.notes += _notes(pairs, best, dense, self.budget)
            if self.physics is not None and not any(each.form == KNOWN for each in exact):
                best.notes += (_NO_PHYSICS,)
            seen = np.unique(np.concatenate(pairs.fingerprints))
            return Baselines(_padded(best, rank), rank, floor, dense, seen)

    def _choose(
        self,
        pairs: Collection,
        val: Collection | None,
        rank: int,
        exact: list[LinearBaseline],
        tell: Tell,
    ) -> LinearBaseline:
        assert pairs.shapes is not None
        held_out = val.sample.pairs(pairs.shapes) if val is not None else None
        train = pairs.sample.pairs(pairs.shapes, by_arrival=val is None)
        if held_out is None and not train.can_hold_out:
            if exact:
                return exact[0]
            held_out = train
        if held_out is not None:
            held_out = held_out.like(train)
        families = FAMILIES
        if self.form == DENSE:
            families = {name: FAMILIES[name] for name in ("smooth dense maps", "dense maps")}
        part: dict[int, list[LinearBaseline]] = {}

        def refit(index: int, fewer: Pairs) -> LinearBaseline:
            if not part:
                part[0] = self._exact(self._collected(fewer), rank, floor=False)[0]
            return part[0][index]

        rivals = [Exact(each, partial(refit, index)) for index, each in enumerate(exact)]
        autoencodes = held_out is not None and held_out.targets is held_out.inputs
        summary = _summary(pairs, train) if autoencodes and rank < train.shapes.max_rank else None
        choice = Choice(train, held_out, rank, self.affine, self.budget, tell, summary)
        return choice.best(rivals, families)

    def _collected(self, pairs: Pairs) -> Collection:
        collection = self.collection()
        collection.sample.capacity = math.inf
        collection.add(*pairs.samples())
        return collection

    def _exact(
        self, pairs: Collection, rank: int, *, floor: bool = True
    ) -> tuple[list[LinearBaseline], float | None]:
        """The known operator's map, if any, and the paper's; and the floor."""
        if pairs.sums is None:
            return [], None
        problem, options = (
            pairs.sums.problem(),
            {"affine": self.affine, "weights": pairs.fixed_weights},
        )
        solver = Solver(problem, self.budget, **options)  # type: ignore[arg-type]
        rows, width = len(solver.inputs), max(problem.inputs.shape[1], problem.targets.shape[1])
        # Past the number of samples, only an autoencoder has anything to add.
        wanted = rank if solver.autoencode or rank * width <= _PADDED else max(min(rank, rows), 1)
        curve_to = min(2 * rank, rows // 8) if linalg.worth_iterating(rows, rank) else rows
        keep = max(wanted, min(curve_to, solver.max_rank))
        maps = [dense := solver.solve(wanted, self.ridge, keep=keep)]
        if self.physics is not None and pairs.signals is not None:
            known = self.physics.solver(pairs.signals.problem(), self.budget, **options)
            maps.insert(0, known.solve(wanted, 0.0, keep=keep).replace(form=KNOWN))
        if not floor:
            return maps, None
        return maps, float(dense.train_curve[wanted]) if dense.ridge == 0 else solver.floor(wanted)

    def _filled_in(
        self, pairs: Collection, pilot: LinearBaseline, rank: int
    ) -> list[LinearBaseline]:
        """The paper's map takes no weights by sample, so the pilot fills in what they leave out."""
        assert pairs.shapes is not None
        train = pairs.sample.pairs(pairs.shapes)
        assert train.weights is not None
        own = in_chunks(lambda rows: pilot(rows).reshape(len(rows), -1), train.inputs)
        shares = train.weights / train.weights.amax(dim=0).clamp(min=1e-30)
        usual = train.output_weights.to(own).expand_as(own)
        filled = Pairs(train.inputs, own + shares * (train.targets - own), train.shapes, usual)
        plain = Recipe(self.affine, self.ridge, None, self.memory_gb, self.form)
        collection = plain.collection()
        x, y, weights = filled.samples()
        plain.make_room(collection, x, y, rank, len(filled))
        collection.add(x, y, weights)
        return plain._exact(collection, rank, floor=False)[0]


def _summary(pairs: Collection, train: Pairs) -> Pairs | None:
    """An autoencoder's baseline is a projection, which depends on the moments alone."""
    plain = train.targets is train.inputs and train.weights is None
    if pairs.sums is None or not plain or len(train) < 8 * train.inputs.shape[1]:
        return None
    problem = pairs.sums.problem()
    if problem.targets is not problem.inputs or not 2 <= len(problem.inputs) < len(train) / 2:
        return None
    mean, spread = problem.inputs[0], problem.inputs[1:] * math.sqrt(len(problem.inputs) - 1)
    samples = torch.from_numpy(np.vstack([mean + spread, mean - spread])).to(train.inputs)
    return Pairs(samples, samples, train.shapes)


def _notes(
    pairs: Collection, best: LinearBaseline, dense: LinearBaseline | None, budget: Budget
) -> tuple[str, ...]:
    limit, notes = f"the memory budget of {budget.gb:.3g} GB", []
    if dense is None:
        notes.append(f"The dense map was left out, because it does not fit {limit}.")
    elif dense is pairs.last_dense[0] and dense.samples < pairs.count:
        notes.append(
            f"The dense map was far behind, so it and the floor are those of the first "
            f"{dense.samples:,} of the {pairs.count:,} training pairs."
        )
    if best.samples < pairs.count:
        notes.append(
            f"The baseline was fitted on a random {best.samples:,} of the {pairs.count:,} "
            f"training pairs, to keep within {limit}."
        )
    return tuple(notes)


def _at_rank(baseline: LinearBaseline, rank: int) -> LinearBaseline:
    with torch.inference_mode(False):
        return baseline.truncate(max(min(rank, baseline.rank), 1))


def _padded(baseline: LinearBaseline, rank: int) -> LinearBaseline:
    """Of the rank asked for, where that costs little."""
    width = max(len(baseline.input_mean), len(baseline.target_mean))
    short = baseline.rank < rank and baseline.spectrum[-1] == 0 and rank * width <= _PADDED
    return baseline.truncate(rank) if short else baseline


@contextmanager
def _plain_torch() -> Iterator[None]:
    """Whatever modes the caller's training has set."""
    on_cpu = nullcontext() if torch.get_default_device().type == "cpu" else torch.device("cpu")
    with torch.inference_mode(False), torch.no_grad(), torch.autocast("cpu", enabled=False), on_cpu:
        yield
