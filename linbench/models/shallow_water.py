"""The paper's network for the shallow-water problem."""

import torch
from lightning.pytorch import LightningModule
from torch import Tensor, nn
from typing_extensions import override

from linbench.models.dense import encoder_decoder
from linbench.models.spec import ModelSpec


def swe_mlp(spec: ModelSpec) -> LightningModule:
    """ReLU layers 2048 and 512 wide and a final tanh, on channels scaled to [−1, 1].

    It trains itself as the paper does, with Adam at 1e-4 and the loss in scaled units, and it
    predicts in the targets' units.
    """
    return _ScaledNetwork(spec)


class _Scaling(nn.Module):
    """Maps each channel's training range to [−1, 1]."""

    centre: Tensor
    radius: Tensor

    def __init__(self, samples: Tensor) -> None:
        super().__init__()
        axes = [0, *range(2, samples.ndim)]
        low, high = samples.amin(axes, keepdim=True), samples.amax(axes, keepdim=True)
        self.register_buffer("centre", (high + low) / 2)
        self.register_buffer("radius", torch.where(high > low, (high - low) / 2, 1.0))

    def forward(self, samples: Tensor) -> Tensor:
        return (samples - self.centre) / self.radius


class _ScaledNetwork(LightningModule):
    def __init__(self, spec: ModelSpec) -> None:
        super().__init__()
        self.scale_inputs, self.scale_targets = map(_Scaling, spec.training_data())
        self.network = encoder_decoder(spec, [2048, 512], nn.ReLU).append(nn.Tanh())

    @override
    def forward(self, inputs: Tensor) -> Tensor:
        scaled = self.network(self.scale_inputs(inputs))
        return scaled * self.scale_targets.radius + self.scale_targets.centre

    @override
    def training_step(self, batch: tuple[Tensor, Tensor], batch_idx: int) -> Tensor:
        inputs, targets = batch
        scaled = self.network(self.scale_inputs(inputs))
        return nn.functional.mse_loss(scaled, self.scale_targets(targets))

    @override
    def configure_optimizers(self) -> torch.optim.Optimizer:
        return torch.optim.Adam(self.parameters(), lr=1e-4, fused=True)
