"""Run a user's code an extra time, and leave no trace of it."""

import copy
import dataclasses
import random
import sys
from collections.abc import Iterator
from contextlib import AbstractContextManager, ExitStack, contextmanager, nullcontext
from itertools import chain
from typing import Any

import numpy as np
import torch
from torch import Tensor, nn


def is_compiled(module: nn.Module) -> bool:
    """Whether `torch.compile` wraps the module, a part of it, or one of their methods."""
    if "torch._dynamo" not in sys.modules:
        return False
    # `torch.compiler.disable` marks functions in the same way, and compiles nothing.
    return any(
        "_torchdynamo_orig_callable" in marks and not marks.get("_torchdynamo_disable")
        for part in module.modules()
        for member in (*vars(part).values(), *vars(type(part)).values())
        if callable(member) and (marks := getattr(member, "__dict__", {}))
    )


def eagerly(compiled: bool) -> AbstractContextManager:
    """Inside, compiled code runs uncompiled, so that the recorder sees its calls."""
    if not compiled:
        return nullcontext()
    if hasattr(torch.compiler, "set_stance"):
        return torch.compiler.set_stance("force_eager")
    from unittest.mock import patch  # PyTorch 2.5 has no switch for it

    return patch("torch._dynamo.eval_frame._maybe_set_eval_frame", lambda callback: None)


@contextmanager
def _own_host_randomness() -> Iterator[None]:
    states = random.getstate(), np.random.get_state(), torch.get_rng_state()
    try:
        yield
    finally:
        random.setstate(states[0])
        np.random.set_state(states[1])
        torch.set_rng_state(states[2])


@contextmanager
def own_randomness(module: nn.Module, *, torch_only: bool = False) -> Iterator[None]:
    """Draws made inside do not move the global generators. Saving only torch's is quicker."""
    with ExitStack() as stack:
        if torch_only:
            stack.callback(torch.set_rng_state, torch.get_rng_state())
        else:
            stack.enter_context(_own_host_randomness())
        held = next(chain(module.parameters(), module.buffers()), None)
        device = torch.device("cpu") if held is None else held.device
        if device.type not in ("cpu", "meta"):
            stack.enter_context(torch.random.fork_rng([device], device_type=device.type))
        yield


@contextmanager
def seeded(seed: int) -> Iterator[None]:
    """Inside, the global generators start from `seed`. Those on the CPU are then restored."""
    with _own_host_randomness():
        random.seed(seed)
        np.random.seed(seed)
        torch.manual_seed(seed)
        yield


def like_weights(module: nn.Module, inputs: Tensor) -> Tensor:
    """The inputs on the module's device, and in its precision unless they are whole numbers."""
    held = chain(module.parameters(), module.buffers())
    weight = next((tensor for tensor in held if tensor.is_floating_point()), None)
    if weight is None:
        return inputs
    return inputs.to(weight) if inputs.is_floating_point() else inputs.to(weight.device)


@contextmanager
def evaluating(module: nn.Module) -> Iterator[None]:
    """Evaluation mode without gradients. Each submodule then gets its own mode back."""
    modes = {part: part.training for part in module.modules()}
    module.eval()
    try:
        with torch.no_grad():
            yield
    finally:
        for part, training in modes.items():
            part.training = training


@contextmanager
def scratch_state(module: nn.Module) -> Iterator[None]:
    """Inside, the module logs nothing, and its buffers and attributes are throwaway copies."""
    originals = {part: vars(part) for part in module.modules()}
    parameters = [(p, p.requires_grad, p.grad) for p in module.parameters()]
    try:
        for part, attributes in originals.items():
            object.__setattr__(part, "__dict__", copied(attributes))
        vars(module).update(log=_ignore, log_dict=_ignore)
        for parameter, _, _ in parameters:
            parameter.grad = None
        with own_randomness(module):
            yield
    finally:
        for part, attributes in originals.items():
            object.__setattr__(part, "__dict__", attributes)
        for parameter, requires_grad, grad in parameters:
            parameter.requires_grad, parameter.grad = requires_grad, grad


def copied(value: Any, depth: int = 3) -> Any:
    """Containers, tensors and generators are copied; parameters and all else are shared."""
    if isinstance(value, Tensor):
        shared = isinstance(value, nn.Parameter)
        return value if shared else value.detach().clone().requires_grad_(value.requires_grad)
    if isinstance(value, torch.Generator):
        return value.clone_state()
    if type(value).__name__ in ("Generator", "RandomState", "Random"):
        return copy.deepcopy(value)
    if not depth:
        return value
    if type(value) in (list, tuple):
        return type(value)(copied(item, depth - 1) for item in value)
    if isinstance(value, tuple) and hasattr(value, "_make"):
        return value._make(copied(item, depth - 1) for item in value)
    if isinstance(value, dict):
        twin = copy.copy(value)
        twin.update({key: copied(item, depth - 1) for key, item in value.items()})
        return twin
    if dataclasses.is_dataclass(value) and hasattr(value, "__dict__") and not callable(value):
        record = copy.copy(value)
        vars(record).update(copied(vars(value), depth))
        return record
    return value


def _ignore(*args: Any, **kwargs: Any) -> None:
    pass
