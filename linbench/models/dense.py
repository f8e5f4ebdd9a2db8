"""Fully connected encoder-decoders."""

import math
from itertools import pairwise

from torch import nn

from linbench.models.spec import ModelSpec


def linear(spec: ModelSpec) -> nn.Module:
    """One linear encoder and one linear decoder, without biases."""
    return encoder_decoder(spec, [], nn.Identity, bias=False)


def affine(spec: ModelSpec) -> nn.Module:
    """One linear encoder and one linear decoder, with biases."""
    return encoder_decoder(spec, [], nn.Identity)


def mlp(spec: ModelSpec) -> nn.Module:
    """A leaky-ReLU layer on each side of the bottleneck, 144 wide or 2·rank if that is more."""
    return encoder_decoder(spec, [max(144, 2 * spec.rank)], nn.LeakyReLU)


def encoder_decoder(
    spec: ModelSpec, hidden: list[int], activation: type[nn.Module], *, bias: bool = True
) -> nn.Sequential:
    """Item 0 encodes to (samples, rank) through the `hidden` widths, and item 1 mirrors it."""

    def layers(*widths: int) -> list[nn.Module]:
        """An activation between each two linear layers, and none after the last."""
        modules: list[nn.Module] = []
        for fan_in, fan_out in pairwise(widths):
            if modules:
                modules.append(activation())
            modules.append(nn.Linear(fan_in, fan_out, bias=bias))
        return modules

    inputs, outputs = math.prod(spec.input_shape), math.prod(spec.output_shape)
    return nn.Sequential(
        nn.Sequential(nn.Flatten(), *layers(inputs, *hidden, spec.rank)),
        nn.Sequential(
            *layers(spec.rank, *reversed(hidden), outputs), nn.Unflatten(1, spec.output_shape)
        ),
    )
