"""The torch solver: many simulations at once, on any device."""

import functools
import warnings
from collections.abc import Callable

import torch
from torch import Tensor
from torch.nn.functional import pad

from linbench.data.swe.physics import DEPTH, Coefficients

Fields = tuple[Tensor, Tensor, Tensor]

# Cells advanced together: few enough for a CPU's cache, enough to fill an accelerator.
_CPU_CELLS = 2**17
_ACCELERATOR_CELLS = 2**23


def step(
    eta: Tensor, u: Tensor, v: Tensor, alpha: Tensor, pressure: Tensor, rate: Tensor
) -> Fields:
    """One step of fields shaped (B, x, y), with u on east faces and v on north faces.

    With α = f·dt and β = α²/4, u' = ((1 − β)·u + α·v − g·dt·∂η/∂x) / (1 + β), and v' likewise.
    It is computed as an increment because float32 rounds 1 − β the same way at every step.
    η then changes by the upwind fluxes of the new velocities.
    """
    gain = 1 / (1 + alpha**2 / 4)
    west, east, south, north = eta[:, :-1], eta[:, 1:], eta[:, :, :-1], eta[:, :, 1:]
    turn_u, turn_v = alpha * (v - alpha / 2 * u), alpha * (u + alpha / 2 * v)
    u = u[:, :-1] + gain * (turn_u[:, :-1] - pressure * (east - west))
    v = v[:, :, :-1] - gain[:-1] * (turn_v[:, :, :-1] + pressure * (north - south))
    flux_x = pad(u * (DEPTH + torch.where(u > 0, west, east)), (0, 0, 1, 1))
    flux_y = pad(v * (DEPTH + torch.where(v > 0, south, north)), (1, 1))
    eta = eta - rate * (flux_x.diff(dim=1) + flux_y.diff(dim=2))
    return eta, pad(u, (0, 0, 0, 1)), pad(v, (0, 1))


@functools.cache
def _compiled_step() -> Callable[..., Fields]:
    return torch.compile(step)


def _repeat(
    one_step: Callable[..., Fields], states: Tensor, steps: int, constants: list[Tensor]
) -> Tensor:
    fields = tuple(field.clone(memory_format=torch.contiguous_format) for field in states.unbind(1))
    for _ in range(steps):
        fields = one_step(*fields, *constants)
    return torch.stack(fields, dim=1)


@torch.no_grad()
def advance(
    states: Tensor, steps: int, constants: Coefficients, device: torch.device, *, fuse: bool
) -> Tensor:
    """`states` (B, 3, N, N) after `steps` steps on `device`, returned where they came from."""
    tensors = [torch.tensor(value, dtype=states.dtype, device=device) for value in constants]
    cells = _CPU_CELLS if device.type == "cpu" else _ACCELERATOR_CELLS
    size = max(1, cells // states.shape[-1] ** 2)
    one_step = _compiled_step() if fuse else step
    if fuse:
        try:
            _repeat(one_step, states[:size].to(device), 1, tensors)
        except RuntimeError as error:
            warnings.warn(f"torch.compile failed; simulating without it. {error}", stacklevel=4)
            one_step = step
    final = torch.empty_like(states)
    for chunk, out in zip(states.split(size), final.split(size), strict=True):
        out.copy_(_repeat(one_step, chunk.to(device), steps, tensors))
    return final
