"""Modules that are wholly described by their fields, and so can be stored without pickling."""

from typing import Any, ClassVar, Self

from torch import Tensor, nn

from linbench.baseline.core.shapes import View


class Part(nn.Module):
    """Its fields are tensors, views, other parts, tuples of parts, or what JSON can hold.

    Files know a part by `stored_as` and the names of its fields. Those must never change, but the
    class may be renamed. `serialization.py` lists the parts that a file may hold.
    """

    stored_as: ClassVar[str]

    def __init__(self, **fields: Any) -> None:
        super().__init__()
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


def pack(value: Any, tensors: dict[str, Tensor], place: str) -> Any:
    """`value` as JSON. Its tensors are put into `tensors`, under names that start with `place`."""
    if isinstance(value, Tensor):
        tensors[place] = value
        return {"tensor": place}
    if isinstance(value, View):
        fields = {name: getattr(value, name) for name in View.__dataclass_fields__}
        return {"part": "View", "fields": fields}
    if isinstance(value, Part):
        fields = {name: pack(v, tensors, f"{place}.{name}") for name, v in value.fields().items()}
        return {"part": value.stored_as, "fields": fields}
    if isinstance(value, tuple):
        return [pack(item, tensors, f"{place}.{index}") for index, item in enumerate(value)]
    return value
