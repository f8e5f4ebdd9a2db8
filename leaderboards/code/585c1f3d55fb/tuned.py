"""The board's networks, with their training. Only validation splits informed the settings.

Those whose names start with `linear_` are controls: the same design with no activation.
"""

import copy
import math

import lightning
import torch
from torch import nn

import linbench
from linbench import models


def convolutional(spec):
    """A convolutional encoder and decoder around a dense bottleneck."""
    return Annealed(Convolutional(spec), lr=3e-3)


def warm_start(spec):
    """Starts as the optimal dense map, and learns what that map misses."""
    return Annealed(WarmStart(spec, nn.GELU), lr=2e-3)


def linear_warm_start(spec):
    """A control: warm_start with no activation."""
    return Annealed(WarmStart(spec, nn.Identity), lr=2e-3)


def unet(spec):
    """The reference U-Net, with a tuned learning rate and a cosine schedule."""
    return Annealed(models.unet(spec), lr=3e-3)


def linear_unet(spec):
    """A control: the U-Net with no activation."""
    return Annealed(models.unet(spec, linear=True), lr=3e-3)


def fno(spec):
    """The reference Fourier neural operator, with a tuned learning rate and a cosine schedule."""
    return Annealed(models.fno(spec), lr=3e-3)


def patch_transformer(spec):
    """The reference patch transformer, with a tuned learning rate and a cosine schedule."""
    return Annealed(models.patch_transformer(spec), lr=1e-3)


def dlinear(spec):
    """DLinear, with a tuned learning rate and a cosine schedule. It is affine, and so a control."""
    return Annealed(models.dlinear(spec), lr=1e-3)


def dlinear_mae(spec):
    """DLinear on the last 336 steps, as in its paper, trained on the absolute error. A control."""
    inputs, targets = spec.training_data()
    recent = LastSteps(336)
    network = models.dlinear(models.ModelSpec(recent(inputs), targets, rank=spec.rank))
    return AnnealedOnMAE(nn.Sequential(recent, network), lr=1e-3, weight_decay=0)


def stepper(spec):
    """Four periodic convolutions, which predict the change of a state in one step."""
    return Annealed(Stepper(spec, nn.GELU), lr=1e-2, weight_decay=0)


def linear_stepper(spec):
    """A control: stepper with no activation."""
    return Annealed(Stepper(spec, nn.Identity), lr=1e-2, weight_decay=0)


class LastSteps(nn.Module):
    def __init__(self, steps):
        super().__init__()
        self.steps = steps

    def forward(self, windows):
        return windows[:, -self.steps :]


class Stepper(nn.Module):
    """Maps a state of (channels, points) on a periodic grid to the next."""

    def __init__(self, spec, activation, width=16):
        super().__init__()
        states, following = spec.training_data()
        self.register_buffer("state_std", states.std())
        self.register_buffer("change_std", (following - states).std())
        channels = spec.input_shape[0]
        self.layers = nn.Sequential(
            nn.Conv1d(channels, width, 5),
            activation(),
            nn.Conv1d(width, width, 5),
            activation(),
            nn.Conv1d(width, width, 5),
            activation(),
            nn.Conv1d(width, channels, 5),
        )
        self.reach = 8  # points to each side: two for each convolution

    def forward(self, states):
        # Padding once is faster than padding in each layer, and gives the same result.
        padded = nn.functional.pad(states / self.state_std, (self.reach, self.reach), "circular")
        return states + self.change_std * self.layers(padded)


class Convolutional(nn.Module):
    def __init__(self, spec):
        super().__init__()
        inputs, targets = spec.training_data()
        for name, samples in {"input": inputs, "target": targets}.items():
            self.register_buffer(f"{name}_mean", samples.mean(0))
            self.register_buffer(f"{name}_std", (samples - samples.mean(0)).std())
        channels, height, width = spec.input_shape
        coarse = (32, math.ceil(height / 4), math.ceil(width / 4))
        self.layers = nn.Sequential(
            nn.Conv2d(channels, 16, 3, 2, 1),
            nn.GELU(),
            nn.Conv2d(16, 32, 3, 2, 1),
            nn.GELU(),
            nn.Flatten(),
            nn.Linear(math.prod(coarse), spec.rank),
            nn.Linear(spec.rank, math.prod(coarse)),
            nn.GELU(),
            nn.Unflatten(1, coarse),
            nn.Conv2d(32, 64, 3, padding=1),
            nn.PixelShuffle(2),
            nn.GELU(),
            nn.Conv2d(16, 4 * channels, 3, padding=1),
            nn.PixelShuffle(2),
        )

    def forward(self, inputs):
        outputs = self.layers((inputs - self.input_mean) / self.input_std)
        height, width = inputs.shape[2:]
        return outputs[..., :height, :width] * self.target_std + self.target_mean


class WarmStart(nn.Module):
    """Works on the components of a wider linear map, of which `rank` numbers get through."""

    def __init__(self, spec, activation):
        super().__init__()
        inputs, targets = spec.training_data()
        width = min(max(spec.rank, 100), inputs[0].numel(), targets[0].numel())
        linear = linbench.fit(inputs, targets, rank=width, ridge="auto")
        self.linear, self.rank = linear.float(), spec.rank
        for name in ("encoder", "decoder"):  # so that they count as parameters
            setattr(linear, name, nn.Parameter(getattr(linear, name), requires_grad=False))
        self.register_buffer("scale", linear.encode(inputs).square().sum(1).mean().sqrt() / 4)
        self.squeeze = correction(width, spec.rank, activation)
        self.expand = correction(spec.rank, width, activation)

    def forward(self, inputs):
        wide = self.linear.encode(inputs) / self.scale
        code = wide[:, : self.rank] + self.squeeze(wide)
        wide = nn.functional.pad(code, (0, wide.shape[1] - self.rank)) + self.expand(code)
        outputs = (wide * self.scale) @ self.linear.decoder.T + self.linear.target_mean
        return outputs.view(-1, *self.linear.output_shape)


def correction(inputs, outputs, activation):
    """Zero until it is trained."""
    last = nn.Linear(256, outputs)
    nn.init.zeros_(last.weight), nn.init.zeros_(last.bias)
    hidden = nn.Linear(inputs, 256), activation(), nn.Linear(256, 256), activation()
    return nn.Sequential(*hidden, nn.Dropout(0.1), last)


class Annealed(lightning.LightningModule):
    """AdamW with a warm-up and a cosine decay. It ends on its best weights on validation."""

    def __init__(self, network, lr, weight_decay=0.1):
        super().__init__()
        self.network, self.lr, self.weight_decay = network, lr, weight_decay
        self.error, self.least, self.best = 0.0, math.inf, None

    def forward(self, inputs):
        return self.network(inputs)

    def training_step(self, batch, batch_idx):
        return nn.functional.mse_loss(self(batch[0]), batch[1]).log()  # free of the data's units

    def validation_step(self, batch, batch_idx):
        self.error += float(nn.functional.mse_loss(self(batch[0]), batch[1], reduction="sum"))

    def on_validation_epoch_end(self):
        if self.error < self.least:
            self.least, self.best = self.error, copy.deepcopy(self.state_dict())
        self.error = 0.0

    def on_train_end(self):
        self.load_state_dict(self.best)

    def configure_optimizers(self):
        optimiser = torch.optim.AdamW(
            self.parameters(), self.lr, weight_decay=self.weight_decay, fused=True
        )
        steps = self.trainer.estimated_stepping_batches
        schedule = torch.optim.lr_scheduler.OneCycleLR(optimiser, self.lr, steps, pct_start=0.1)
        return [optimiser], [{"scheduler": schedule, "interval": "step"}]


class AnnealedOnMAE(Annealed):
    """The weights that it ends on are still those of the least squared error on validation."""

    def training_step(self, batch, batch_idx):
        return nn.functional.l1_loss(self(batch[0]), batch[1])
