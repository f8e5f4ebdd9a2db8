"""A step's inputs with the samples along their first axis, as the probes found them to lie.

    nodes, edges, y = batch  # 8 meshes of 20 nodes
    prediction = self.graph_net(nodes, edges)
    loss = mse_loss(prediction, y)

Here `nodes` becomes (8, 20, features), and `edges` is shared.
"""

from dataclasses import dataclass
from functools import cached_property

from torch import Tensor

from linbench.tracing.graph import Node
from linbench.tracing.inputs.features import values_of
from linbench.tracing.inputs.find import Input
from linbench.tracing.inputs.scaling import SampleScaling
from linbench.tracing.probes.probe import Probe
from linbench.tracing.probes.samples import SampleLayout, grouped
from linbench.tracing.probes.step import RecordedModel


@dataclass(frozen=True)
class SampledInputs:
    """Each dictionary is by an input's position in `inputs`, with the main input first."""

    inputs: list[Input]
    layout: SampleLayout
    samples: int
    scaling: SampleScaling | None = None

    @property
    def nodes(self) -> list[Node]:
        """Of the inputs of which each sample has its own part."""
        return [self.inputs[at].node for at in self.layout.places]

    @property
    def shared(self) -> dict[int, Input]:
        return {at: given for at, given in enumerate(self.inputs) if at not in self.layout.places}

    @property
    def features(self) -> dict[int, Tensor]:
        """The samples' own inputs as a linear map gets them, with categories as indicators."""
        real = self.real_features
        return {
            at: real[at] if at in real else grouped(values_of(self.inputs[at]), self.samples)
            for at in self.layout.places
        }

    @cached_property
    def real_features(self) -> dict[int, Tensor]:
        """Those that are real numbers to begin with, scaled as the step scales each sample."""
        features = {}
        for at, node in zip(self.layout.places, self.nodes, strict=True):
            if node.dtype.is_floating_point:
                values = self.scaling.apply(node, node.tensor) if self.scaling else node.tensor
                features[at] = grouped(values, self.samples)
        return features

    @property
    def model_inputs(self) -> tuple[Tensor, ...]:
        """What the probe takes."""
        real = self.real_features
        return tuple(
            real[at] if at in real else grouped(self.inputs[at].node.tensor, self.samples)
            for at in self.layout.places
        )

    def probe(self, model: RecordedModel) -> Probe | None:
        return model.probe(self.nodes, self.samples, self.scaling) if self.nodes else None
