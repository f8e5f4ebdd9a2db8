"""Which of a file's arrays a name picks, and joining several into one.

fields/u        one array
u,v             variables, which become channels
t0_fields/*     likewise: every array in a group
*/data          one array from each group, and the groups become trajectories
*/u,*/v         both
"""

import dataclasses
import fnmatch
import math
import re
import warnings
from collections.abc import Callable, Mapping, Sequence
from pathlib import Path

import numpy as np

from linbench.errors import LinbenchError
from linbench.files import axes
from linbench.files.labelled import Labelled, Layout
from linbench.files.messages import listed
from linbench.files.stored import Stored

# A vector or tensor field has a component for each direction in space. A longer axis is no such.
_MOST_COMPONENTS = 3

Selection = dict[str, dict[str, Stored]]
"""For each group, its variables by name. Without a wildcard for groups, the one group is ''."""


@dataclasses.dataclass(frozen=True)
class Size:
    """What reading will give, told from shapes alone.

    Attributes:
        lengths: The number of samples in each trajectory. There is at least one.
        width: The numbers in a sample.
        itemsize: The bytes of each number.
        mapped: Whether the values stay on disk until they are used.
    """

    lengths: Sequence[int]
    width: int
    itemsize: int
    mapped: bool = False

    @property
    def count(self) -> int:
        return sum(self.lengths)

    @property
    def nbytes(self) -> int:
        """The memory that reading takes."""
        return 0 if self.mapped else self.count * self.width * self.itemsize


SizeCheck = Callable[[Size], None]
"""Called before any value is read. It may refuse the size."""


def select(path: Path, arrays: Mapping[str, Stored], name: str | None) -> Selection:
    """The arrays that `name` picks; or the file's only array, if there is no name."""
    if "" in arrays:
        if name is not None:
            raise LinbenchError(f"{path} holds one array, with no name. Leave out {name!r}.")
        return {"": {"": arrays[""]}}
    if name is None:
        only = _only_array(path, arrays)
        return {"": {only: arrays[only]}}

    selection: Selection = {}
    for pattern in [name] if _exact(arrays, name) else map(str.strip, name.split(",")):
        for group, variable, key in _matches(path, arrays, pattern):
            if refusal := arrays[key].refusal:
                raise LinbenchError(f"{path}: {key} is {refusal}")
            selection.setdefault(group, {})[variable] = arrays[key]
    (first, expected), *others = selection.items()
    for group, variables in others:
        if list(variables) != list(expected):
            raise LinbenchError(
                f"{path}: {name!r} finds {listed(expected)} in {first!r}, but {listed(variables)} "
                f"in {group!r}. Name the same variables in every group, or list them with commas."
            )
    return selection


def _only_array(path: Path, arrays: Mapping[str, Stored]) -> str:
    readable = [key for key, each in arrays.items() if each.shape]
    refused = [key for key, each in arrays.items() if each.refusal]
    if len(readable) > 1:
        raise _ask_for_a_name(path, arrays, "holds several arrays")
    if not readable:
        raise _ask_for_a_name(path, arrays, "")
    if refused:
        warnings.warn(
            f"{path}: read {readable[0]}, and not {listed(refused)}. {refused[0]} is "
            f"{arrays[refused[0]].refusal}",
            stacklevel=5,
        )
    return readable[0]


def _exact(arrays: Mapping[str, Stored], name: str) -> str | None:
    """The array's own name, where `name` may open with a slash or have dots for slashes."""
    spellings = (name, name.lstrip("/"), name.replace(".", "/"))
    return next((each for each in spellings if each in arrays), None)


def _matches(path: Path, arrays: Mapping[str, Stored], pattern: str) -> list[tuple[str, str, str]]:
    """The group, the variable and the full name of each array that `pattern` picks."""
    if key := _exact(arrays, pattern):
        return [("", key, key)]
    parts = pattern.lstrip("/").split("/")

    def fits(key: str) -> bool:
        own = key.split("/")
        return len(own) == len(parts) and all(map(fnmatch.fnmatchcase, own, parts))

    keys = sorted((key for key in arrays if arrays[key].shape and fits(key)), key=natural_order)
    if not keys:
        raise _ask_for_a_name(path, arrays, f"has no {pattern!r}, only")

    depth = max((i + 1 for i, part in enumerate(parts[:-1]) if "*" in part), default=0)
    if not depth and len(keys) > 1 and len({re.sub(r"\d+", "", key) for key in keys}) == 1:
        warnings.warn(
            f"{path}: {listed(keys, 3)} differ only in their numbers, and are read as "
            "trajectories. If they are channels, list them with commas.",
            stacklevel=5,
        )
        return [(key, pattern, key) for key in keys]
    return [("/".join(key.split("/")[:depth]), key.split("/", depth)[-1], key) for key in keys]


def natural_order(name: str) -> list[str | int]:
    """A key for sorting that puts run2 before run10."""
    parts = re.split(r"(\d+)", name)
    return [int(part) if place % 2 else part for place, part in enumerate(parts)]


def _ask_for_a_name(path: Path, arrays: Mapping[str, Stored], problem: str) -> LinbenchError:
    sizes = {key: math.prod(each.shape) for key, each in arrays.items() if each.shape}
    if not sizes:
        for key, each in arrays.items():
            if each.refusal:
                return LinbenchError(f"{path}: {key} is {each.refusal}")
        return LinbenchError(f"{path} holds no arrays of numbers. Check that it is the right file.")
    largest = max(sizes, key=sizes.__getitem__)
    message = f"{path} {problem}: {listed((f'{key} {arrays[key].shape}' for key in sizes), 50)}."
    message += f" Name one, as in {path.name}:{largest}"
    in_groups = "*/" + largest.partition("/")[2]
    if len(fnmatch.filter(sizes, in_groups)) > 1:
        message += f" or, with a trajectory in each group, '{path.name}:{in_groups}'"
    return LinbenchError(message)


def size_of(source: str, selection: Selection, layout: Layout) -> Size:
    """The size of what `read` would give."""
    lengths: list[int] = []
    for variables in selection.values():
        shapes = [axes.arranged_shape(*each) for each in _with_axes(source, variables, layout)]
        runs, steps = shapes[0][:2]
        lengths += [steps] * runs
    width = sum(math.prod(shape[2:]) for shape in shapes)
    arrays = [each for variables in selection.values() for each in variables.values()]
    itemsize = max(each.itemsize for each in arrays)
    return Size(lengths, width, itemsize, mapped=len(arrays) == 1 and arrays[0].mapped)


def read(source: str, selection: Selection, layout: Layout) -> Labelled:
    """The arrays as one: variables side by side as channels, and groups one after another."""
    groups = {}
    for group, variables in selection.items():
        if len(variables) > 1:
            groups[group] = as_channels(source, variables, layout)
        else:
            groups[group] = axes.load(source, *_with_axes(source, variables, layout)[0])
    if list(groups) == [""]:
        return groups[""]
    return as_trajectories(source, groups)


def check_axes(
    data: Labelled, selection: Selection, neighbours: Mapping[str, Stored], layout: Layout
) -> None:
    """Warn if `data`, as read from `selection`, may have its samples along the wrong axis.

    Args:
        neighbours: All arrays in the file. One may hold the times, and so give their count.
    """
    variables = next(iter(selection.values())).values()
    stored = min(variables, key=lambda each: len(each.shape))
    if doubt := axes.doubt(data, stored, neighbours, layout):
        warnings.warn(f"{data.source}: {doubt}", stacklevel=4)


def _with_axes(
    source: str, variables: Mapping[str, Stored], layout: Layout
) -> list[tuple[Stored, axes.Axes]]:
    """Each variable with its axes, which are named or numbered as in the first of them.

    The axes by which a vector field exceeds the scalar fields beside it hold its components.
    """
    for each in variables.values():
        if not each.shape or not math.prod(each.shape):
            raise LinbenchError(
                f"{source} is empty or a single number: its shape is {each.shape}. Save samples "
                "along the first axis."
            )
    scalar = min(variables.values(), key=lambda each: len(each.shape))
    if any(len(each.shape) > len(scalar.shape) for each in variables.values()):
        layout = dataclasses.replace(layout, channel_dim=None)  # the components are the channels
    found = axes.find_axes(source, scalar, layout)
    expected = axes.arranged_shape(scalar, found)

    result = []
    for each in variables.values():
        each = each.with_dims_first(scalar.dims)
        shape = axes.arranged_shape(each, found)
        components = shape[len(expected) :]
        agrees = shape[: len(expected)] == expected and each.dims[: len(scalar.dims)] == scalar.dims
        if not agrees or max(components, default=1) > _MOST_COMPONENTS:
            shapes = (f"{name} {it.dims or it.shape}" for name, it in variables.items())
            raise LinbenchError(
                f"{source}: channels must share their axes, and these do not: {listed(shapes)}. "
                "Select some that do."
            )
        result.append((each, found))
    return result


def as_channels(source: str, variables: Mapping[str, Stored], layout: Layout) -> Labelled:
    """Variables on one grid as (samples, channels, *grid). Each component is a channel."""
    arrays = _with_axes(source, variables, layout)
    parts = [axes.load(source, stored, found) for stored, found in arrays]
    has_channel_axis = arrays[0][1].channels is not None
    grid = min((part.values.shape[1:] for part in parts), key=len)

    blocks, names = [], []
    for name, part in zip(variables, parts, strict=True):
        block = part.values
        if not has_channel_axis:
            block = np.moveaxis(block.reshape(len(block), *grid, -1), -1, 1)
        blocks.append(block)
        count = block.shape[1]
        names += [name] if count == 1 else [f"{name}[{index}]" for index in range(count)]
    values = np.concatenate(blocks, axis=1)
    return dataclasses.replace(parts[0], values=values, names=dict(enumerate(names)))


def as_trajectories(source: str, parts: Mapping[str, Labelled]) -> Labelled:
    """Named parts one after another. Each is a trajectory, or holds several."""
    first = next(iter(parts.values()))
    runs, run_names = [], list[str]()
    for name, part in parts.items():
        if _describe_step(part) != _describe_step(first):
            raise LinbenchError(
                f"A step of {name} has {_describe_step(part)}, and one of {next(iter(parts))} "
                f"{_describe_step(first)}. Give all trajectories the same columns and grid."
            )
        runs.append(part.run_numbers + len(run_names))
        if part.runs is None:
            run_names.append(name)
        else:
            own = part.run_names or range(part.runs.max() + 1)
            run_names += [f"{name}/{each}" for each in own]

    times = [part.times for part in parts.values() if part.times is not None]
    all_timed = len(times) == len(parts) and len({each.dtype.kind for each in times}) == 1
    return Labelled(
        source,
        np.concatenate([part.values for part in parts.values()]),
        names=first.names,
        times=np.concatenate(times) if all_timed else None,
        runs=np.concatenate(runs),
        run_keys={"group": np.array(run_names)[np.concatenate(runs)]},
        run_names=run_names,
    )


def _describe_step(part: Labelled) -> str:
    names = f" and the columns {list(part.names.values())}" if part.names else ""
    return f"shape {part.values.shape[1:]}{names}"
