"""Check that data frames and xarray data may be taken by position, as plain arrays are.

Plain arrays and tensors have no labels, and pass every check. Neither pandas nor xarray is
imported here.
"""

import json
import warnings
from collections.abc import Mapping
from typing import Any, NamedTuple, Self

from linbench.errors import LinbenchError

_REMEDY = "Put them in one order, or pass plain arrays to match them by position."


class FeatureLabels(dict[str, list]):
    """The labels within one sample, under the words that a message uses for them.

    They can stand in for the data in `check_feature_order`.
    """


class TrainingLabels(NamedTuple):
    """The labels of the training pairs, which later pairs must not contradict."""

    inputs: FeatureLabels
    targets: FeatureLabels

    @classmethod
    def of(cls, inputs: Any = None, targets: Any = None) -> Self:
        """`targets=None` autoencodes."""
        return cls(feature_labels(inputs), feature_labels(inputs if targets is None else targets))

    @classmethod
    def from_json(cls, text: str) -> Self:
        sides = (
            FeatureLabels({axis: list(labels) for axis, labels in side.items()})
            for side in json.loads(text)
        )
        return cls(*sides)

    def to_json(self) -> str:
        """Without the axes whose labels are not all text or numbers, such as dates."""
        sides = [
            {axis: labels for axis, labels in side.items() if _are_plain(labels)} for side in self
        ]
        return json.dumps(sides)

    def check(self, split: str, inputs: Any, targets: Any = None, mask: Any = None) -> None:
        """The parts must have one order of rows, and the columns of training in their order.

        Args:
            split: What messages put before "inputs", such as "the test".
        """
        check_feature_order(inputs, f"{split} inputs", self.inputs, "the training inputs")
        for role, part in {"targets": targets, "mask": mask}.items():
            check_feature_order(part, f"{split} {role}", self.targets, "the training targets")
            check_sample_order(part, f"{split} {role}", inputs, f"{split} inputs")
        check_feature_order(mask, f"{split} mask", targets, f"{split} targets")
        check_sample_order(mask, f"{split} mask", targets, f"{split} targets")


def check_feature_order(data: Any, name: str, other: Any, other_name: str) -> None:
    """Refuse `data` if it has columns, dimensions or coordinates of `other` in another order.

    Args:
        name, other_name: What messages call the two, such as "the test inputs".
    """
    expected = feature_labels(other)
    for axis, labels in feature_labels(data).items():
        if axis not in expected or labels == expected[axis]:
            continue
        places = {label: place for place, label in enumerate(expected[axis])}
        places_of_shared = [places[label] for label in labels if label in places]
        if places_of_shared != sorted(places_of_shared):
            raise LinbenchError(
                f"The {axis} of {name} are in another order than those of {other_name}. {_REMEDY}"
            )
        # Numbers and dates may be shifted on purpose, as the times of a sliding window are.
        for place, label in enumerate(labels):
            if isinstance(label, str) and places.get(label, place) != place:
                warnings.warn(
                    f"Among the {axis} of {name}, {label!r} stands at another place than in "
                    f"{other_name}. They are matched by position. If that is wrong, give both "
                    f"the same {axis}.",
                    stacklevel=2,
                )
                break


def check_sample_order(data: Any, name: str, other: Any, other_name: str) -> None:
    """Refuse `data` if it has the rows of `other` in another order.

    Rows with different labels pass, since targets may be the inputs a step later.
    """
    rows, expected = _sample_labels(data), _sample_labels(other)
    if rows is None or expected is None or len(rows) != len(expected) or rows.equals(expected):
        return
    if not (rows.isin(expected).all() and expected.isin(rows).all()):
        return
    found = f"The rows of {name} are in another order than those of {other_name}"
    # Row numbers may be left from a frame that was shuffled whole, and then say nothing.
    if rows.is_unique and not _only_numbers_rows(rows) and not _only_numbers_rows(expected):
        raise LinbenchError(f"{found}. {_REMEDY}")
    warnings.warn(
        f"{found}, going by their labels. They are paired by position. If that is wrong, sort "
        "both alike.",
        stacklevel=2,
    )


def feature_labels(data: Any) -> FeatureLabels:
    """Empty for a plain array."""
    if isinstance(data, FeatureLabels):
        return data
    # The class is asked, since a frame has an attribute for each of its columns.
    if hasattr(type(data), "coords"):  # xarray
        labelled = [dim for dim in tuple(data.dims)[1:] if dim in data.indexes]
        coordinates = {f"coordinates {dim!r}": list(data.indexes[dim]) for dim in labelled}
        return FeatureLabels({"dimensions": list(data.dims)} | coordinates)
    if hasattr(type(data), "column_names"):  # pyarrow
        return FeatureLabels(columns=list(data.column_names))
    if hasattr(type(data), "columns"):  # pandas and polars
        return FeatureLabels(columns=list(data.columns))
    return FeatureLabels(names=list(data)) if isinstance(data, Mapping) else FeatureLabels()


def _are_plain(labels: list) -> bool:
    return all(isinstance(label, str | int | float) for label in labels)


def _sample_labels(data: Any) -> Any:
    """The `pandas.Index` along the first axis, or None."""
    if hasattr(type(data), "coords"):
        return data.indexes.get(next(iter(data.dims), None))
    return data.index if hasattr(type(data), "iloc") else None


def _only_numbers_rows(index: Any) -> bool:
    return index.name is None and index.dtype.kind == "i" and list(index) == [*range(len(index))]
