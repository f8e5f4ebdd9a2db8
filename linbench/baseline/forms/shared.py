"""One matrix for every site: y[site] = A · x[site].

It suits pointwise maps on meshes, and maps that act on each line of an image.
"""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import Self

from torch import Tensor

from linbench.baseline.core.readings import Reading
from linbench.baseline.core.shapes import Shapes, View
from linbench.baseline.forms.base import Context
from linbench.baseline.forms.regression import FormSize, RidgeForm, RowIndex
from linbench.baseline.maps.linear import LinearMap, SharedMap


@dataclass(frozen=True)
class Shared(RidgeForm):
    """A site is a row."""

    reading: Reading

    @classmethod
    def candidates(cls, context: Context) -> Iterator[Self]:
        forecast = [window.source for window in context.windows if window.target is not None]
        for reading in context.sites:
            form = cls(reading)
            if reading.source not in forecast and form.size(context).is_affordable(context):
                yield form

    def row_view(self, shapes: Shapes) -> View:
        return self.reading.target

    def size(self, context: Context) -> FormSize:
        return FormSize(1, self.reading.source.channels, self.reading.target.channels)

    def features(self, inputs: Tensor, rows: RowIndex) -> Tensor:
        return self.reading.source.rows(inputs)[None, rows]

    def responses(self, targets: Tensor) -> Tensor:
        return self.reading.target.rows(targets)[None]

    def to_map(self, coefficients: Tensor, ridge: float) -> LinearMap:
        source, target = self.reading
        sites = "lines" if len(target.axes) == 1 and len(target.shape) > 2 else "points"
        return SharedMap(
            words=f"shared by {target.sites:,} {sites}",
            ridge=ridge,
            source=source,
            target=target,
            coefficients=coefficients[0],
        )
