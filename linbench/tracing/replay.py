"""Run a part of a recorded step again, on other values and with gradients.

The user's code does not run and none of its tensors is written to, so nothing of this is seen.
"""

from collections.abc import Callable, Iterable, Iterator
from contextlib import AbstractContextManager, contextmanager

import torch
from torch import Tensor

from linbench.tracing.graph import CASTS, CLAMPS, Call, Node, between
from linbench.tracing.nested import flat_tensors, swapped

_LARGE = 2.0**24  # beside it, an offset costs a slope no precision


@contextmanager
def differentiable() -> Iterator[None]:
    """Gradients work inside, even during validation."""
    with torch.inference_mode(False), torch.enable_grad():
        yield


def own_draws(device: torch.device) -> AbstractContextManager:
    """Draws made inside do not move torch's generators."""
    if device.type == "cpu":
        return torch.random.fork_rng([])
    return torch.random.fork_rng([device], device_type=device.type)


def replay(
    path: Iterable[Node], given: dict[Node, Tensor], *, clamps: bool = True
) -> dict[Node, Tensor]:
    """The values along `path`, starting from the `given` ones.

    Any other operand has its recorded value, or ones if the model computed it.
    """
    values, results = dict(given), dict[int, list[Tensor]]()

    def value_of(node: Node) -> Tensor:
        if node not in values:
            recorded = node.value is not None and not (node.learned and node.data)
            values[node] = widened(node.tensor).clone() if recorded else filled(node, 1)
        return values[node]

    for node in path:
        if node in given or node.call is None:
            value_of(node)
        elif node.op in CLAMPS and not clamps:
            values[node] = value_of(node.parents[0])
        elif node.op in CASTS and node.dtype.is_floating_point and len(node.parents) == 1:
            source = value_of(node.parents[0])
            values[node] = source.to(node.device, _wide(node.dtype))
        else:
            if id(node.call) not in results:
                results[id(node.call)] = _run(node.call, value_of)
            values[node] = widened(results[id(node.call)][node.output])
    return values


def _run(call: Call, value_of: Callable[[Node], Tensor]) -> list[Tensor]:
    args, kwargs = swapped((call.args, call.kwargs), Node, value_of)
    kwargs.pop("generator", None)
    if kwargs.get("training") and not any(arg is None for arg in args[1:3]):
        kwargs["training"] = False  # dropout and batch statistics hide how the model is wired
    if not call.in_place:
        return flat_tensors(call.func(*args, **kwargs))
    written = args[0].clone()
    call.func(written, *args[1:], **kwargs)
    return [written]


def slope_and_offset(
    start: Node, end: Node, path: list[Node] | None = None
) -> tuple[Tensor, Tensor]:
    """Of each element of `end`, which but for clamps is affine in one element of `start`."""
    path = between([start], [end]) if path is None else path
    offset, far = (
        replay(path, {start: filled(start, at, real=True)}, clamps=False)[end] for at in (0, _LARGE)
    )
    return (far - offset) / _LARGE, offset


def gradients(outputs: list[Tensor], leaves: list[Tensor]) -> list[Tensor | None]:
    """Of the sum of the outputs. None for a leaf that no differentiable path leads from."""
    sums = [output.sum() for output in outputs if output.requires_grad]
    if not sums:
        return [None] * len(leaves)
    return list(torch.autograd.grad(sums, leaves, allow_unused=True, retain_graph=True))


def filled(node: Node, number: float, *, real: bool = False) -> Tensor:
    """A tensor like the node's. If `real`, it is of floats even where the node's is not."""
    inexact = node.dtype.is_floating_point or node.dtype.is_complex
    dtype = _wide(node.dtype) if inexact or not real else torch.float32
    return torch.full(node.shape, number, dtype=dtype, device=node.device)


def generic(node: Node) -> Tensor:
    """Unequal numbers between 1 and 2, made without a random generator."""
    steps = torch.arange(node.size, device=node.device, dtype=torch.int64) * 7919 % 1009
    return filled(node, 1, real=True) + steps.view(node.shape) / 1009


def widened(tensor: Tensor) -> Tensor:
    return tensor.to(_wide(tensor.dtype))


def _wide(dtype: torch.dtype) -> torch.dtype:
    return torch.float32 if dtype in (torch.float16, torch.bfloat16) else dtype
