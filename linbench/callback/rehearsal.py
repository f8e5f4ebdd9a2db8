"""Record a step by running it an extra time, eagerly and without effect."""

import inspect
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager
from typing import Any

import torch
from torch import Tensor, nn
from torch.optim import Optimizer
from torch.optim.lr_scheduler import LRScheduler

from linbench.callback.internals import optimizer_wrappers
from linbench.comparison import sandbox
from linbench.tracing.graph import Trace
from linbench.tracing.nested import flat_tensors
from linbench.tracing.record.recorder import Recorder, read_call


def rehearse(trainer: Any, step: str, args: tuple, *, compiled: bool) -> Trace:
    """The trace of the module's `step` on these arguments, which it may change."""
    module, output = trainer.lightning_module, None
    recorder = _Harmless(args[0], module)
    if isinstance(args[0], Iterator):
        args = (recorder.following(args[0]), *args[1:])
    try:
        with (
            _idle_optimizers(trainer),
            sandbox.scratch_state(module),
            sandbox.eagerly(compiled),
            trainer.precision_plugin.forward_context(),
            recorder.recording(),
        ):
            vars(module)["manual_backward"] = lambda loss, *args, **kwargs: loss.backward()
            output = getattr(module, step)(*args)
    except Exception as error:
        if not recorder.trace.losses:  # after its loss, a step may miss the gradients
            recorder.trace.fault = error
    finally:
        recorder.restore()
    return recorder.finish(output)


def arguments_for(step: Callable, batch: Any) -> tuple:
    """What the step takes for this batch."""
    names = list(inspect.signature(step).parameters)
    if names[:1] == ["dataloader_iter"]:
        return (iter([(batch, 0, 0)]),)
    return (batch, 0, 0)[: len(names) if "dataloader_idx" in names else min(len(names), 2)]


class _Harmless(Recorder):
    """Skips `backward`, and can undo what a step writes to parameters, as an average does."""

    def __init__(self, batch: Any, module: nn.Module) -> None:
        super().__init__(batch, module)
        self._untouched = {_address(p): p for p in module.parameters() if p.layout == torch.strided}
        self._saved: list[tuple[Tensor, Tensor]] = []

    def __torch_function__(
        self, func: Callable, types: Any, args: tuple = (), kwargs: dict | None = None
    ) -> Any:
        op, written = read_call(func, args, kwargs or {})
        if op == "backward":
            self.trace.losses += [self.node(tensor) for tensor in flat_tensors(args[:1])]
            return None
        for tensor in flat_tensors(args[:1] if op.startswith("foreach") else written):
            if (parameter := self._untouched.pop(_address(tensor), None)) is not None:
                self._saved.append((parameter.data, parameter.detach().clone()))
        return super().__torch_function__(func, types, args, kwargs)

    def restore(self) -> None:
        for memory, values in self._saved:
            memory.copy_(values)


def _address(tensor: Tensor) -> int:
    return tensor.untyped_storage().data_ptr() if tensor.layout == torch.strided else 0


@contextmanager
def _idle_optimizers(trainer: Any) -> Iterator[None]:
    """Inside, optimizers and schedulers take no steps, and their settings are throwaway copies."""
    held = (item for part in trainer.lightning_module.modules() for item in vars(part).values())
    own = [item for item in held if isinstance(item, Optimizer | LRScheduler)]
    schedulers = [config.scheduler for config in trainer.lr_scheduler_configs]
    wrappers = optimizer_wrappers(trainer)
    with ExitStack() as stack:
        for item in {
            id(it): it for it in (*trainer.optimizers, *wrappers, *schedulers, *own)
        }.values():
            attributes = vars(item)
            stack.callback(object.__setattr__, item, "__dict__", attributes)
            scratch = attributes | {"step": _run_closure}
            if "param_groups" in attributes:
                scratch["param_groups"] = sandbox.copied(attributes["param_groups"])
            object.__setattr__(item, "__dict__", scratch)
        yield


def _run_closure(closure: Any = None, *args: Any, **kwargs: Any) -> Any:
    return closure() if callable(closure) else None
