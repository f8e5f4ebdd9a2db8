"""Maps with nothing to fit: the input itself, or its last step."""

import math
from functools import partial
from typing import Any

import torch
from torch import Tensor

from linbench.baseline.forms.axes import Reading, View
from linbench.baseline.forms.base import Attempt, Data, Form, Map, Solved
from linbench.baseline.forms.shared import SharedMap, common_sites, is_window


class IdentityMap(Map):
    def forward(self, inputs: Tensor) -> Tensor:
        return inputs[:, : math.prod(self.target.shape)]


class Identity(Form):
    has_bias = False

    def fit(self, targets: list[Tensor], setting: Any = None) -> Solved:
        shape = self.data.shapes.targets
        target = View.of(shape, tuple(range(len(shape))))
        return Solved(IdentityMap(words="the input itself", ridge=0.0, target=target), ())


class LastStep(Form):
    has_bias = False

    def __init__(self, data: Data, *, reading: Reading) -> None:
        super().__init__(data)
        self._source, self.sites = reading

    def fit(self, targets: list[Tensor], setting: Any = None) -> Solved:
        repeat = torch.zeros(self._source.channels, self.sites.channels, dtype=torch.float64)
        repeat[-1] = 1
        fields = {"source": self._source, "target": self.sites, "coefficients": repeat}
        return Solved(SharedMap(words="persistence", ridge=0.0, **fields), ())


def search(data: Data, attempt: Attempt) -> None:
    alike = math.prod(data.shapes.main) == math.prod(data.shapes.targets)
    forecasts = data.val is not None and data.val.time_axis is not None
    if alike and not forecasts and attempt(Identity).error == 0:
        return
    for source, target in common_sites(data):
        if is_window(source) and source.channels * target.channels <= data.room:
            attempt(partial(LastStep, reading=(source, target)))
