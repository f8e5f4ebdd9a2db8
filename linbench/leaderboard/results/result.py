"""The result file: its schema, its checksum, and what must hold between its numbers."""

import base64
import hashlib
import json
import math
import statistics
import struct
from collections.abc import Iterator
from typing import Annotated, Any, Literal, Self, TypeVar

from pydantic import BaseModel, ConfigDict, Field, ValidationError, model_validator

from linbench.errors import LinbenchError
from linbench.leaderboard.tasks import TASK_ID
from linbench.metrics.verdict import Verdict, is_conclusive, verdict_of, verdict_word

FORMAT_VERSION = 3

# The reference that predicts the targets without their noise. Its MSE is that of the noise.
BEST_POSSIBLE = "best possible"
TRAINING_MEAN = "training mean"  # the reference that ignores the input

MOST_SEEDS = 1000
SKETCH_SIZE = 8  # random projections of each array in a fingerprint
FLOAT32_ROUNDING = (
    1e-5  # how far, relatively, figures from stored errors may be from the first ones
)
_GAP_ROUNDING = 1e-12  # what adding 1 to a gap near −1 may lose

Kind = TypeVar("Kind", bound=BaseModel)

_PRINTABLE = r"^[^\p{C}\p{Zl}\p{Zp}]*$"
Name = Annotated[str, Field(min_length=1, max_length=100, pattern=_PRINTABLE)]
Text = Annotated[str, Field(max_length=1000, pattern=_PRINTABLE)]
Amount = Annotated[float, Field(ge=0)]
Count = Annotated[int, Field(ge=1)]
Time = Annotated[str, Field(pattern=r"^\d{4}-\d\d-\d\dT\d\d:\d\d:\d\dZ$")]
Base64 = Annotated[str, Field(pattern="^[A-Za-z0-9+/=]*$")]
# Why a row is unchecked:
Reason = Literal["declared rank", "trained outside", "trained in factory", "over budget"]

_LINK = r"^https?://[^/\s\p{C}][^\s\p{C}]*$"
# Plain words for pydantic's messages.
_PLAINLY = {
    f"match pattern '{_PRINTABLE}'": "hold printable characters only",
    f"match pattern '{_LINK}'": "start with http:// or https://, and hold no spaces",
}


class Record(BaseModel):
    model_config = ConfigDict(extra="forbid", frozen=True, allow_inf_nan=False)


class Fingerprint(Record):
    """Each array's shape, its spread, and eight random projections of it."""

    shapes: dict[Name, list[int]]
    spreads: dict[Name, Amount]
    sketches: dict[
        Name, Annotated[list[float], Field(min_length=SKETCH_SIZE, max_length=SKETCH_SIZE)]
    ]
    tolerance: Annotated[float, Field(ge=0, le=0.01)]

    @model_validator(mode="after")
    def _same_arrays(self) -> Self:
        if not self.shapes.keys() == self.spreads.keys() == self.sketches.keys():
            raise ValueError("the fingerprint is incomplete")
        return self

    @property
    def full_rank(self) -> int:
        """The smaller of the sizes of a training input and a training target."""
        shapes = [self.shapes.get(f"train_{side}", []) for side in ("inputs", "targets")]
        return min(math.prod(shape[1:]) for shape in shapes)

    def matches(self, other: "Fingerprint") -> bool:
        """Whether each array's estimated RMS difference is within `tolerance` times its spread."""
        allowed = min(self.tolerance, other.tolerance) * math.sqrt(SKETCH_SIZE)
        return self.shapes == other.shapes and all(
            math.dist(sketch, other.sketches[name]) <= allowed * self.spreads[name]
            for name, sketch in self.sketches.items()
        )


class SampleErrors(Record):
    """A model's error on each sample of a split, averaged over the seeds.

    `values` holds little-endian float32 multiples of `mse`. Where a split has too many samples for
    the file, each value stands for a run of `group` neighbours.
    """

    mse: Amount
    group: Count
    values: Base64

    @classmethod
    def packed(cls, errors: list[float], group: int) -> Self:
        mse = statistics.fmean(errors)
        multiples = [error / mse if mse else 1.0 for error in errors]
        packed = struct.pack(f"<{len(errors)}f", *multiples)
        return cls(mse=mse, group=group, values=base64.b64encode(packed).decode())

    def unpacked(self) -> list[float]:
        try:
            multiples = [it for (it,) in struct.iter_unpack("<f", base64.b64decode(self.values))]
            mean = statistics.fmean(multiples)
        except (ValueError, struct.error) as error:
            raise LinbenchError("its samples' errors cannot be read") from error
        if min(multiples) < 0 or not math.isclose(mean, 1, rel_tol=FLOAT32_ROUNDING):
            raise LinbenchError("its samples' errors do not add up to its MSE")
        return [self.mse * multiple / mean for multiple in multiples]


class About(Record):
    """What the submitter says of a row."""

    name: Name
    description: Text | None = None
    author: Name | None = None
    link: Annotated[str, Field(max_length=500, pattern=_LINK)] | None = None


class Source(Record):
    """What was submitted. `files` holds the SHA-256 of each file named here."""

    model: Text | None = None
    task: Text | None = None
    weights: Text | None = None
    predictions: Text | None = None
    files: dict[Text, Annotated[str, Field(pattern="^[0-9a-f]{64}$")]] = {}


class Settings(Record):
    """What was asked for. Without `epochs`, the runner did not train the model."""

    rank: Count
    epochs: Count | None = None
    batch_size: Count | None = None
    learning_rate: Annotated[float, Field(gt=0)] | None = None
    seeds: Annotated[list[Annotated[int, Field(ge=0, lt=2**32)]], Field(max_length=MOST_SEEDS)] = []
    trainer: dict[Name, bool | int | float | Name | list[int]] = {}


class Reference(Record):
    """A closed form, scored like a model. The first of a result is its baseline."""

    name: Name
    rank: Annotated[int, Field(ge=0)]
    mse: Amount
    gap: float | None
    interval: tuple[float, float] | None
    verdict: Verdict | None
    matching_rank: int | None
    parameters: int | None
    seconds: Amount | None
    metrics: dict[Name, float]


class Standing(Record):
    """How a model stands against one baseline."""

    baseline_mse: Amount
    gap: float | None
    interval: tuple[float, float] | None


class Rollout(Record):
    """A rollout task's scores by lead time. `errors` has each trajectory's, one after another."""

    ahead_until: Annotated[int, Field(ge=0)]
    diverged_at: Count | None
    baseline_mses: list[Amount]
    errors: SampleErrors


class Result(About):
    """One row of a leaderboard, scored on the test split. docs/formats.md describes each field.

    A failed one has `status` "failed", an `error` and no scores.
    """

    format_version: Literal[1, 2, 3] = 3
    task: Annotated[str, Field(pattern=TASK_ID)]
    task_version: Count
    task_description: Text | None = None
    task_credit: Text | None = None
    bottleneck: bool = True
    status: Literal["ok", "failed"]
    error: Text | None = None
    rank: Count
    rank_source: Literal["measured", "declared"] | None = None
    model_mse: Amount | None = None
    baseline_mse: Amount | None = None
    gap: float | None = None
    interval: tuple[float, float] | None = None
    nonlinear_gap: float | None = None
    nonlinear_interval: tuple[float, float] | None = None
    full_rank: Standing | None = None
    rollout: Rollout | None = None
    groups: Count | None = None
    verdict: Verdict | None = None
    form: Text | None = None
    forms: dict[Text, Amount] = {}
    unchecked: list[Reason] = []
    seed_mses: list[Amount] = []
    seed_std: Amount | None = None
    matching_rank: int | None = None
    parameters: int | None = None
    train_epochs: Annotated[int, Field(ge=0)] | None = None
    train_seconds: Amount | None = None
    train_floor_mse: Amount | None = None
    metrics: dict[Name, float] = {}
    notes: list[Text] = []
    findings: list[Text] = []
    references: list[Reference] = []
    source: Source
    settings: Settings
    data: Fingerprint | None = None
    libraries: dict[Name, Name]
    created: Time
    rejudged: Time | None = None
    curve: list[tuple[Count, Amount]] = []
    sample_errors: dict[Name, SampleErrors] = {}
    gallery: Base64 = ""

    @property
    def deciding(self) -> Standing:
        """The comparison behind the verdict: of a narrow model's two baselines, the stronger."""
        own = Standing(baseline_mse=self.baseline_mse or 0, gap=self.gap, interval=self.interval)
        if self.full_rank is not None and self.full_rank.baseline_mse < own.baseline_mse:
            return self.full_rank
        return own

    @property
    def conclusive(self) -> bool:
        """As in a report: false without a verdict, and for a tie that is not within ±5%."""
        judged = self.deciding.interval is not None or self.deciding.gap is None
        return judged and is_conclusive(
            self.verdict, self.deciding.interval, self.nonlinear_interval
        )

    @model_validator(mode="after")
    def _consistent(self) -> Self:
        model, baseline = self.model_mse, self.baseline_mse
        if self.status == "failed":
            if not self.error or (model, self.gap, self.verdict) != (None, None, None):
                raise ValueError("a failed result needs an error, and has no score")
            return self
        is_whole = self.data and self.references and self.seed_mses and self.rank_source
        if not is_whole or model is None or baseline is None:
            raise ValueError("scores are missing")
        if found := list(self._contradictions(model, baseline)):
            raise ValueError("; ".join(found))
        return self

    def _contradictions(self, model_mse: float, baseline_mse: float) -> Iterator[str]:
        """Yield a sentence for each field that does not follow from the others."""
        if self.rollout is not None and not math.isclose(self.rollout.errors.mse, model_mse):
            yield "the rollout's errors do not follow from model_mse"
        if not math.isclose(model_mse, statistics.fmean(self.seed_mses)):
            yield "model_mse is not the mean of seed_mses"
        if baseline_mse != self.references[0].mse:
            yield "baseline_mse is not the first reference's"
        if self.gap is not None and not math.isclose(
            (self.gap + 1) * baseline_mse, model_mse, abs_tol=_GAP_ROUNDING * baseline_mse
        ):
            yield "gap does not follow from the errors"
        if (self.nonlinear_gap is None) != (self.nonlinear_interval is None):
            yield "nonlinear_gap and its interval must come together"
        if self.deciding.gap is not None and self.verdict != self._implied_verdict():
            yield "verdict does not follow from the interval"
        errors = self.sample_errors.get("test")
        if self.format_version > 1 and (errors is None or not math.isclose(errors.mse, model_mse)):
            yield "sample_errors do not follow from model_mse"
        if not self.settings.epochs and "trained outside" not in self.unchecked:
            yield "it was trained outside the runner, and does not say so"
        if (self.rank_source == "declared") != bool(self.source.predictions):
            yield "rank_source does not follow from the source"

    def _implied_verdict(self) -> Verdict | None:
        if self.rollout is not None and self.rollout.diverged_at is not None:
            return "trails"
        verdict = verdict_of(self.deciding.interval, self.nonlinear_interval)
        if verdict is None and self.format_version == 1:
            return "ties"  # what that format says without an interval
        return verdict


def verdict_in_words(result: Result) -> str:
    word = verdict_word(result.verdict, result.deciding.interval, result.nonlinear_interval)
    return word or "no verdict"


def same_outcome(result: Result, other: Result) -> bool:
    """Whether two results differ only in when they were made, and how fast."""
    times: Any = dict.fromkeys(["created", "rejudged", "train_seconds"], True)
    times["references"] = {"__all__": {"seconds"}}
    return result.model_mse == other.model_mse and (
        result.model_dump(exclude=times) == other.model_dump(exclude=times)
    )


def same_run(result: Result, other: Result) -> bool:
    """Whether two results hold the same trained model, whichever baseline judged each."""
    fields = ("task", "name", "settings", "sample_errors")
    return result.status == "ok" and all(
        getattr(result, field) == getattr(other, field) for field in fields
    )


def is_unexamined_win(result: Result) -> bool:
    """Whether it beats the baseline, but nobody has looked whether a linear map does the work."""
    return result.verdict == "beats" and result.nonlinear_gap is None


def to_json(result: Result) -> str:
    """Write a result with one line for each field, and last a checksum of them."""
    fields = result.model_dump(mode="json")
    fields["checksum"] = _checksum(json.dumps(fields))
    lines = [f'  "{key}": {json.dumps(value, ensure_ascii=False)}' for key, value in fields.items()]
    return "{\n" + ",\n".join(lines) + "\n}\n"


def from_json(text: str | bytes) -> Result:
    try:
        fields = json.loads(text)
    except (ValueError, RecursionError) as error:
        raise LinbenchError(f"it is not whole JSON ({error})") from error
    if not isinstance(fields, dict) or "format_version" not in fields:
        raise LinbenchError("it is not a linbench result")
    if fields["format_version"] not in range(1, FORMAT_VERSION + 1):
        raise LinbenchError(
            f"its format is version {fields['format_version']!r:.20}, and this release reads "
            f"up to version {FORMAT_VERSION}; upgrade linbench"
        )
    if fields.pop("checksum", None) != _checksum(text):
        raise LinbenchError("it was changed after it was written: the checksum differs")
    if fields["format_version"] == 1:
        fields.setdefault("unchecked", _unchecked_in_version_1(fields))
    return checked(Result, fields)


def _unchecked_in_version_1(fields: dict[str, Any]) -> list[Reason]:
    """Read why a row is unchecked from its notes, where alone format 1 says so."""
    phrases: dict[Reason, str] = {
        "declared rank": "Its rank is declared",
        "trained outside": "Trained outside the runner",
        "over budget": "s budget is",
    }
    return [reason for reason, phrase in phrases.items() if phrase in str(fields.get("notes"))]


def checked(kind: type[Kind], fields: Any) -> Kind:
    """`fields` as that kind of record, or an error that names the first bad field."""
    try:
        return kind.model_validate(fields)
    except ValidationError as error:
        first = error.errors()[0]
        where = ".".join(ascii(part).strip("'") for part in first["loc"])
        reason = first["msg"].removeprefix("Value error, ")
        for rule, words in _PLAINLY.items():
            reason = reason.replace(rule, words)
        raise LinbenchError(f"{where}: {reason}" if where else reason) from error


def _checksum(text: str | bytes) -> str:
    """Hash the values and not the text, so that a formatter may move them or write 1.0 as 1."""
    fields = json.loads(text, parse_int=float)
    fields.pop("checksum", None)
    return hashlib.sha256(json.dumps(fields, sort_keys=True).encode()).hexdigest()
