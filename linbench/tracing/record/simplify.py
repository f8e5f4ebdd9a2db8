"""Record a call as what it amounts to, where that is simpler than what it says.

    both = torch.cat([self.net(x), y], dim=1)
    prediction, target = both[:, :3], both[:, 3:]
    loss = mse_loss(prediction, target)

Here `target` is plain data again, although it was joined to the model's work.
"""

from typing import Any

import torch
from torch import Tensor

from linbench.tracing.graph import Call, Node
from linbench.tracing.nested import swapped
from linbench.tracing.operations import Op, is_a


def simplified(
    op: str, parents: list[Node], call: Call, output: Tensor, place: int
) -> tuple[str, list[Node], Call]:
    """The operation, parents and call for the output at this place in the call's result."""
    if op == "einsum" and len(parents) == 1 and output.numel() == parents[0].size:
        return "permute", parents, call
    if op == "broadcast_tensors":
        return "expand", [parents[place]], Call(Tensor.expand, (parents[place], output.shape), {})
    if (
        not is_a(op, Op.SELECT)
        or len(parents) > 1
        or (op == "getitem" and not _is_basic(call.args[1]))
    ):
        return op, parents, call
    if output.numel() == parents[0].size:
        return "view", parents, call
    if op == "getitem" and (plain := _data_of_join(parents[0], call.args[1])) is not None:
        return op, [plain], call._replace(args=(plain, call.args[1]))
    return op, parents, call


def _is_basic(index: Any) -> bool:
    parts = index if isinstance(index, tuple) else (index,)
    return all(part is None or part is ... or isinstance(part, int | slice) for part in parts)


def _data_of_join(joined: Node, index: Any) -> Node | None:
    """Data that was joined to the model's work is still data when it is cut out again.

    If the index takes only such data, this is the join with zeros in place of the model's work.
    """
    call = joined.call
    if call is None or not joined.is_a(Op.JOIN) or not joined.learned:
        return None
    if not any(part.known for part in joined.parents):
        return None

    def rejoined(value_of: Any) -> Tensor:
        args, kwargs = swapped((call.args, call.kwargs), Node, value_of)
        return call.func(*args, **kwargs)

    if rejoined(lambda part: torch.tensor(part.learned, device="cpu").expand(part.shape))[
        index
    ].any():
        return None

    def blank(part: Node) -> Node:
        zeros = torch.zeros((), dtype=part.dtype, device=part.device).expand(part.shape)
        return Node.of(zeros, "constant", value=zeros)

    parts = {part: blank(part) if part.learned else part for part in joined.parents}
    value = rejoined(lambda part: parts[part].tensor)
    args, kwargs = swapped((call.args, call.kwargs), Node, parts.get)
    plain = Call(call.func, args, kwargs)
    return Node.of(
        value, joined.op, parts.values(), call=plain, value=value, in_model=joined.in_model
    )
