"""Modules that are wholly described by their fields, and so can be stored without pickling."""

from typing import Any, Self

from torch import Tensor, nn

_KINDS: dict[str, type["Part"]] = {}


class Part(nn.Module):
    """Fields are tensors, other parts, tuples of parts, or what JSON can hold.

    Files name a part by its class and its fields, so renaming either changes the file format.
    """

    def __init_subclass__(cls) -> None:
        _KINDS[cls.__name__] = cls

    def __init__(self, **fields: Any) -> None:
        nn.Module.__init__(self)
        self._field_names = tuple(fields)
        for name, value in fields.items():
            if isinstance(value, Tensor):
                self.register_buffer(name, value)
            elif isinstance(value, tuple) and value and isinstance(value[0], Part):
                setattr(self, name, nn.ModuleList(value))
            else:
                setattr(self, name, value)

    def fields(self) -> dict[str, Any]:
        values = {name: getattr(self, name) for name in self._field_names}
        return {name: tuple(v) if isinstance(v, nn.ModuleList) else v for name, v in values.items()}

    def replace(self, **changes: Any) -> Self:
        return type(self)(**self.fields() | changes)


def pack(value: Any, tensors: dict[str, Tensor], place: str = "") -> Any:
    """`value` as JSON. Its tensors are put into `tensors`, and named in their place."""
    if isinstance(value, Tensor):
        tensors[place] = value
        return {"tensor": place}
    if isinstance(value, Part):
        fields = {
            n: pack(v, tensors, f"{place}.{n}".lstrip(".")) for n, v in value.fields().items()
        }
        return {"part": type(value).__name__, "fields": fields}
    if isinstance(value, tuple):
        return [pack(item, tensors, f"{place}.{index}") for index, item in enumerate(value)]
    return value


def unpack(packed: Any, tensors: dict[str, Tensor]) -> Any:
    if isinstance(packed, list):
        return tuple(unpack(item, tensors) for item in packed)
    if not isinstance(packed, dict):
        return packed
    if "tensor" in packed:
        return tensors[packed["tensor"]]
    fields = {name: unpack(value, tensors) for name, value in packed["fields"].items()}
    return _KINDS[packed["part"]](**fields)
