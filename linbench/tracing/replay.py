"""Run a part of a recorded step again, on other values.

    errors = self.net(x) - y
    weighted = mask * errors**2
    loss = weighted.mean()

Here the calls from `errors` to `loss` can be replayed with gradients, which shows the mask. The
user's code does not run and none of its tensors is written to. Half precision becomes float32.
"""

from collections.abc import Callable, Collection, Iterable, Iterator
from contextlib import AbstractContextManager, contextmanager

import torch
from torch import Tensor

from linbench.errors import ProbeError
from linbench.tracing.graph import Call, Node, between
from linbench.tracing.nested import flat_tensors, swapped
from linbench.tracing.operations import Op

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
    path: Iterable[Node],
    given: dict[Node, Tensor],
    *,
    clamps: bool = True,
    batch_statistics: bool = True,
    keep: Collection[Node] | None = None,
) -> dict[Node, Tensor]:
    """The values along `path`, starting from the `given` ones.

    Any other operand has its recorded value, or ones if the model computed it.

    Args:
        clamps: If false, clamps let every value through.
        batch_statistics: If false, so does batch normalisation.
        keep: The nodes that are wanted. Each other value is freed after its last use.
    """
    path, values = list(path), dict(given)
    last_use = {parent: node for node in path for parent in node.parents}
    last_call, results = None, list[Tensor]()

    def value_of(node: Node) -> Tensor:
        if node not in values:
            is_kept = node.value is not None and not (node.learned and node.data)
            values[node] = recorded(node) if is_kept else filled(node, 1)
        return values[node]

    for node in path:
        if node in given or node.call is None:
            value_of(node)
        elif node.is_a(Op.CLAMP) and not clamps:
            values[node] = value_of(node.parents[0])
        elif node.op == "batch_norm" and not batch_statistics:
            values[node] = value_of(node.parents[0]).clone()
        elif node.is_a(Op.CAST) and node.dtype.is_floating_point and len(node.parents) == 1:
            source = value_of(node.parents[0])
            values[node] = source.to(node.device, wide_dtype(node.dtype))
        elif node.is_a(Op.VIEW) and node.dtype == node.parents[0].dtype:
            values[node] = value_of(node.parents[0]).reshape(node.shape)  # whatever its strides
        else:
            if node.call is not last_call:  # the tensors of one call follow each other
                last_call, results = node.call, _run(node.call, value_of)
            values[node] = widened(results[node.output])
        for parent in node.parents:
            if keep is not None and last_use[parent] is node and parent not in keep:
                values.pop(parent, None)
    return values


def rearranged(values: Tensor, steps: list[Node]) -> Tensor:
    """`values` of any dtype, after steps that only reshape, repeat, transpose or select."""
    for step in steps:
        if step.is_a(Op.RESHAPE):
            values = values.reshape(step.shape)
        elif step.is_a(Op.EXPAND):
            values = values.expand(step.shape)
        else:
            values = replay([step], {step.parents[0]: values})[step]
    return values


def recorded(node: Node) -> Tensor:
    """The node's recorded value. All but weights are copied, since a call may write to them."""
    values = node.tensor
    if values.layout == torch.strided and values.numel() and not values.untyped_storage().size():
        raise ProbeError("the model frees its weights after each layer, as a sharded one does")
    if node.op == "parameter" and not torch.is_grad_enabled():
        return widened(values)
    return widened(values).clone()


def _run(call: Call, value_of: Callable[[Node], Tensor]) -> list[Tensor]:
    args, kwargs = swapped((call.args, call.kwargs), Node, value_of)
    kwargs.pop("generator", None)
    # A fused layer uses its own weights, which may be in half precision.
    if dtype := getattr(call.func, "weight_dtype", None):
        args, kwargs = swapped(
            (args, kwargs), Tensor, lambda own: own.to(dtype) if own.is_floating_point() else own
        )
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
    """The a and b for which `end` = a·`start` + b, element by element, if clamps are ignored."""
    path = between([start], [end]) if path is None else path
    offset, far = (
        replay(path, {start: filled(start, at, real=True)}, clamps=False)[end] for at in (0, _LARGE)
    )
    return (far - offset) / _LARGE, offset


def gradient_of_sum(outputs: list[Tensor], leaf: Tensor) -> Tensor | None:
    """The gradient of the outputs' sum, or None if no differentiable path leads from the leaf."""
    sums = [output.sum() for output in outputs if output.requires_grad]
    if not sums:
        return None
    return torch.autograd.grad(sums, leaf, allow_unused=True, retain_graph=True)[0]


def filled(node: Node, number: float, *, real: bool = False) -> Tensor:
    """A tensor like the node's. If `real`, it is of floats even where the node's is not."""
    dtype = wide_dtype(node.dtype) if node.is_inexact or not real else torch.float32
    return torch.full(node.shape, number, dtype=dtype, device=node.device)


def generic(node: Node) -> Tensor:
    """Unequal numbers between 1 and 2, made without a random generator."""
    steps = torch.arange(node.size, device=node.device, dtype=torch.int64) * 7919 % 1009
    return filled(node, 1, real=True) + steps.view(node.shape) / 1009


def widened(tensor: Tensor) -> Tensor:
    return tensor.to(wide_dtype(tensor.dtype))


def wide_dtype(dtype: torch.dtype) -> torch.dtype:
    if dtype == torch.complex32:
        return torch.complex64
    return torch.float32 if dtype in (torch.float16, torch.bfloat16) else dtype
