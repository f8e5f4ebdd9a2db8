"""Who made a torch call. The call stack tells without hooks, even where `forward` is bypassed.

    x = (x - self.mean) / self.std  # in the step
    prediction = self.net(x)  # pools inside
    loss = mse_loss(prediction, y)

Here the scaling belongs to the task, and the pooling to the model.
"""

import sys
from collections.abc import Iterator
from types import FrameType
from typing import Any

from torch import nn
from torch.distributions import Distribution

_STEPS = ("training_step", "validation_step", "test_step")
_LAZY_HOOKS = ("_infer_parameters", "initialize_parameters")


def frames() -> Iterator[FrameType]:
    """From the caller outwards, as far as the step."""
    frame: FrameType | None = sys._getframe(1)
    while frame is not None and frame.f_code.co_name not in _STEPS:
        yield frame
        frame = frame.f_back


def inside_model() -> bool:
    """Whether a method of a module with parameters is running, other than a step's helpers."""
    for frame in frames():
        owner = _owner(frame)
        if isinstance(owner, nn.Module) and next(owner.parameters(), None) is not None:
            is_system = hasattr(owner, "training_step")
            if not is_system or frame.f_code.co_name == "forward":
                return True
    return False


def inside_lazy_initialisation() -> bool:
    """Whether a lazy layer is making its weights, which is no part of the step's data flow."""
    return any(frame.f_code.co_name in _LAZY_HOOKS for frame in frames())


def running_log_prob() -> tuple[FrameType, Distribution, Any] | None:
    """The outermost `log_prob` that is running, with its distribution and its argument."""
    found = None
    for frame in frames():
        code = frame.f_code
        if code.co_name == "log_prob" and isinstance(owner := _owner(frame), Distribution):
            found = frame, owner, frame.f_locals.get(code.co_varnames[1])
    return found


def _owner(frame: FrameType) -> Any:
    return frame.f_locals.get("self") if frame.f_code.co_varnames[:1] == ("self",) else None
