"""`simulate`: checks a request and hands it to the fastest solver that can run it."""

import importlib.util
import warnings
from typing import Literal, TypeVar, get_args

import numpy as np
import torch
from torch import Tensor

from linbench.data.swe import batched, physics
from linbench.errors import LinbenchError, whole_number

Backend = Literal["auto", "numba", "torch", "compiled"]
Array = TypeVar("Array", np.ndarray, Tensor)

# Compiling takes seconds, so it is kept for runs of at least this many cell updates.
_WORTH_COMPILING = 10**9


def simulate(
    state: Array,
    steps: int = 1500,
    *,
    dt: float | None = None,
    device: str | torch.device = "auto",
    backend: Backend = "auto",
) -> Array:
    """Advance shallow water in a closed, rotating square basin, 1,000 km wide and 100 m deep.

    Args:
        state: Shaped (B, 3, N, N) and indexed [sample, channel, x, y]. The channels are the
            surface height η in m, and the velocities u and v in m/s on each cell's east and
            north face. It is left unchanged.
        steps: How many steps to take.
        dt: Seconds per step; by default 0.1·dx/√(gH). A step past the CFL limit is refused.
        device: Where to compute. "auto" takes the state's accelerator, else CUDA, MPS or the CPU.
        backend: "numba" (CPU only), "torch", or "compiled" (torch through `torch.compile`).
            "auto" takes numba on the CPU and compiles long runs on CUDA.

    Returns:
        The final state: an array for an array, a tensor on the same device for a tensor, without
        gradients. Float64 stays float64; anything else becomes float32.

    Example:
        >>> state = np.zeros((1, 3, 16, 16))
        >>> state[0, 0, 8, 8] = 1.0
        >>> round(float(simulate(state, steps=100)[0, 0].sum()), 9)
        1.0
    """
    steps = whole_number("steps", steps, 0)
    if backend not in get_args(Backend):
        raise LinbenchError(f"No backend named {backend!r}. Choose from {get_args(Backend)}.")
    states = _as_states(state)
    n = states.shape[-1]
    height, current = _extremes(states)
    constants = physics.coefficients(n, physics.time_step(n, dt, height=height, current=current))
    where = _choose_device(device, states, backend)

    if backend == "numba" or (backend == "auto" and where.type == "cpu"):
        from linbench.data.swe import kernel  # numba is slow to import

        final = torch.from_numpy(kernel.advance(states.cpu().numpy(), steps, constants))
    else:
        fuse = backend == "compiled" or (
            backend == "auto"
            and where.type == "cuda"
            and len(states) * n * n * steps >= _WORTH_COMPILING
            and importlib.util.find_spec("triton") is not None
        )
        final = batched.advance(states, steps, constants, where, fuse=fuse)
    _check_stability(states, final)
    return final.to(states.device) if isinstance(state, Tensor) else final.numpy()


def _as_states(state: np.ndarray | Tensor) -> Tensor:
    if not isinstance(state, Tensor):
        array = np.asarray(state)
        if array.dtype.kind not in "biuf":
            raise LinbenchError(f"state holds {array.dtype} values; pass real numbers.")
        real = np.float64 if array.dtype.type is np.float64 else np.float32
        state = torch.from_numpy(np.require(array, real, ["C", "W"]))
    if state.is_complex():
        raise LinbenchError(f"state holds {state.dtype} values; pass real numbers.")
    shape, least = tuple(state.shape), physics.MIN_GRID_SIZE
    if len(shape) != 4 or shape[0] < 1 or shape[1] != 3 or not shape[2] == shape[3] >= least:
        raise LinbenchError(
            f"state has shape {shape}; pass (B, 3, N, N): one or more samples of eta, u and v "
            f"on a square grid with N ≥ {least}."
        )
    return state.detach() if state.dtype == torch.float64 else state.detach().float()


def _extremes(states: Tensor) -> tuple[float, float]:
    """The highest surface and the fastest current of states that can be simulated."""
    low, high = states.amin((0, 2, 3)), states.amax((0, 2, 3))
    if not (low.isfinite().all() and high.isfinite().all()):
        raise LinbenchError("state holds NaN or infinity; pass finite values.")
    if low[0] <= -physics.DEPTH:
        raise LinbenchError(
            f"eta falls to {float(low[0]):.4g} m, and the basin is {physics.DEPTH:g} m deep. "
            "The solver has no dry cells: keep the surface above the floor."
        )
    return float(high[0]), float(torch.maximum(high, -low)[1:].max())


def _energy(states: Tensor) -> Tensor:
    eta, u, v = torch.linalg.vector_norm(states, dim=(2, 3)).cpu().square().T
    return physics.GRAVITY * eta + physics.DEPTH * (u + v)


def _check_stability(initial: Tensor, final: Tensor) -> None:
    """Raise if a run blew up, and warn if it gained energy, as even stable long steps can."""
    energy = _energy(final)
    if not (energy.isfinite().all() and final[:, 0].amin() > -physics.DEPTH):
        raise LinbenchError(
            "The simulation became unstable or ran dry. Pass a smaller dt, or a gentler state."
        )
    if (energy > 2 * _energy(initial)).any():
        warnings.warn(
            "A simulation's energy more than doubled, which real water's does not. "
            "Pass a smaller dt, fewer steps or a finer grid.",
            stacklevel=3,
        )


def _choose_device(device: str | torch.device, states: Tensor, backend: Backend) -> torch.device:
    if device == "auto":
        if backend == "numba":
            return torch.device("cpu")
        if states.device.type != "cpu":
            return states.device
        if torch.cuda.is_available():
            return torch.device("cuda")
        on_mps = torch.backends.mps.is_available() and states.dtype != torch.float64
        return torch.device("mps" if on_mps else "cpu")
    try:
        chosen = torch.empty(0, dtype=states.dtype, device=device).device
    except (RuntimeError, AssertionError, TypeError, ImportError) as error:
        raise LinbenchError(
            f"Device {device!r} cannot hold {states.dtype} tensors here. Pass device='auto'."
        ) from error
    if backend == "numba" and chosen.type != "cpu":
        raise LinbenchError(f"The numba backend runs on the CPU, not {device!r}. Drop one of them.")
    return chosen
