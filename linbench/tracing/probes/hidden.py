"""Find parts of an input that the model drops, other ones in each sample.

    tokens = self.embed(images).gather(1, shown)
    prediction = self.decode(tokens)
    loss = ((prediction - images) ** 2)[hidden].mean()

Here the model is handed whole images, but never sees the patches that it is scored on. Neither may
the baseline.
"""

import torch
from torch import Tensor

from linbench.errors import LinbenchError
from linbench.tracing.graph import Node, between
from linbench.tracing.probes.movement import Movement, enlarged
from linbench.tracing.remedies import PAIR, PREDICT
from linbench.tracing.replay import (
    differentiable,
    generic,
    gradient_of_sum,
    rearranged,
    replay,
    widened,
)

HIDDEN_PATCHES = (
    "The model cannot see the parts of its input that it is scored on. Nor can the baseline."
)

_TRIALS = 3  # each changes one scored element in every sample
_UNSEEN_SHARE = 0.1  # of those. A dead ReLU can swallow a change now and then, but not so often


def scored_inputs(source: Node, target: Node, weights: Tensor | None) -> Tensor | None:
    """In the source's shape: its elements that the loss scores. None if it holds no target."""
    counted = generic(target)
    if weights is not None:
        counted = counted * (weights > 0).reshape(target.shape)
    root = source.origin
    if root.dtype.is_floating_point and target.descends_from(root):
        # The gradient passes through the step's own arithmetic on the data, and not the model.
        with differentiable():
            leaf = widened(root.tensor).nan_to_num().requires_grad_()
            made = replay(between([root], [target]), {root: leaf})[target]
            slopes = gradient_of_sum([made * counted.clone()], leaf)
        return None if slopes is None else rearranged(slopes != 0, source.forms()[-2::-1])
    return (counted > 0).view(source.shape) if source.size == target.size else None


def hides_scored(
    movement: Movement, place: int, scored: Tensor, samples: int, *, is_target: bool
) -> bool:
    """Whether the model sees none of the scored elements of this input.

    Raises if the input is the target, and the model sees only some of them: what it sees of each
    sample cannot be told from the loss.
    """
    values = movement.inputs[place].reshape(samples, -1)
    scored = scored.reshape(samples, -1).cpu()
    if not movement({place: enlarged(values, scored)}, samples).any():
        return bool(scored.any() and not scored.all())
    if not is_target:
        return False
    scored = scored & (values != 0).cpu()  # padding tells the baseline nothing
    generator, unseen = torch.Generator().manual_seed(0), []
    for _ in range(_TRIALS):
        one = (torch.rand(scored.shape, generator=generator) * scored).argmax(dim=1, keepdim=True)
        chosen = torch.zeros_like(scored).scatter(1, one, True) & scored
        unseen.append(~movement({place: enlarged(values, chosen)}, samples).any(1)[chosen.any(1)])
    if torch.cat(unseen).float().mean() > _UNSEEN_SHARE:
        raise LinbenchError(
            "The model drops other parts of each sample, and is scored on parts that it does see "
            f"too. Pass {PAIR} with zeros for what it cannot see, and {PREDICT}."
        )
    return False
