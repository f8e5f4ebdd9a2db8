"""Find the tensors that a model gets: as the task hands them over, before its own treatment.

    (x,) = batch
    noisy = x + 0.1 * torch.randn_like(x)
    loss = mse_loss(self.net(noisy), x)

Here the input is `noisy`. Noise, masks and blur applied by the step belong to the task. Scaling,
pooling and dropout inside the model belong to the model, so the baseline gets the data as it was
before them.
"""

from collections import Counter
from collections.abc import Iterable
from dataclasses import dataclass, replace

import torch

from linbench.errors import LinbenchError
from linbench.tracing.graph import Node, ancestors, between, describe, in_order
from linbench.tracing.loss.reduction import is_binary
from linbench.tracing.operations import Op
from linbench.tracing.remedies import HIDDEN, PAIR, PREDICT


@dataclass(frozen=True)
class Input:
    node: Node
    categories: int = 0  # if its numbers stand for categories, how many there are
    is_index: bool = False  # whether it holds places, as an edge list does, and not quantities


def find_inputs(
    outputs: list[Node], target_forms: list[Node], decoders: list[Node]
) -> tuple[list[Input], Node]:
    """The inputs, the main one first, and the form of the target whose samples are theirs.

    Args:
        decoders: What evaluation turns the outputs into the target's units with.
    """
    walk = _Walk(target_forms[-1], decoders)
    entries, widths = _entries(outputs)
    categories = [node for node in entries if node in widths and node.data]
    settings = _noise_settings(entries, target_forms[-1])
    front = walk.joined(walk.without_redundant(walk.back(set(entries) - set(categories))))
    found = _by_sample(walk, front, categories, target_forms)
    if found is None:
        largest = max([*front, *categories], key=lambda node: node.size)
        raise samples_not_first(largest)
    front, target = found
    samples = target.shape[0]
    inputs = [Input(_earliest(node.forms(), samples) or node) for node in front]
    inputs += [Input(_earliest(n.forms(), samples) or n, widths[n]) for n in categories]
    inputs += [Input(node, widths.get(node, 0)) for node in settings]
    inputs = sorted(dict.fromkeys(inputs), key=lambda it: it.node.index)
    inputs = [replace(it, is_index=_is_index(it, outputs)) for it in inputs]

    longest = max(max(it.node.shape[1:], default=0) for it in inputs)

    def priority(it: Input) -> tuple:
        """Highest for the main input: a series or field, not a few scalars or its covariates."""
        plain = it.node.shape[:1] == (samples,) and not it.categories
        long = 2 * max(it.node.shape[1:], default=0) >= longest
        alike = len(it.node.shape) == len(target.shape)
        return plain, it.node.is_inexact, long, alike, it.node.size

    main = max(inputs, key=priority)
    return [main, *(it for it in inputs if it is not main)], target


def _is_index(given: Input, outputs: list[Node]) -> bool:
    """Whether it holds whole numbers that are no categories and never become real ones."""
    if given.categories or given.node.dtype not in (torch.int32, torch.int64):
        return False
    same_numbers = {given.node}
    for node in between([given.node], outputs):
        moved = node.is_a(Op.LAYOUT | Op.SELECT) and node.parents[0] in same_numbers
        combined = node.is_a(Op.ARITHMETIC | Op.JOIN) and not same_numbers.isdisjoint(node.parents)
        if moved or combined:
            same_numbers.add(node)
    return not any(node.is_inexact for node in same_numbers)


def samples_not_first(node: Node) -> LinbenchError:
    return LinbenchError(
        f"The samples of {describe(node)}, shape {tuple(node.shape)}, do not lie along the "
        f"first axis as the target's do, or they differ in size. Pass {PAIR} and {PREDICT}, with "
        "samples first and all of one size."
    )


def _moves_first_axis(node: Node) -> bool:
    if not node.is_a(Op.TRANSPOSE) or not node.shape or node.parents[0].value is None:
        return False
    before, after = node.parents[0].tensor, node.tensor
    return (len(before), before.stride(0)) != (len(after), after.stride(0))


def is_told_what_to_drop(outputs: list[Node]) -> bool:
    """Whether a mask or an index meets the model's activations, from the batch or from a draw."""
    entries, categories = _entries(outputs)
    for node in entries:
        varies = node.data or any(earlier.is_a(Op.DRAW) for earlier in node.ancestors())
        is_array = node.size > 1 and node not in categories
        if varies and is_array and (not node.is_inexact or is_binary(node.tensor.real)):
            return True
    return False


def _entries(outputs: list[Node]) -> tuple[list[Node], dict[Node, int]]:
    """The data and noise that meet a parameter, and the length of any table that they index."""
    entries, widths = {}, {}
    for node in ancestors(outputs, lambda node: node.learned):
        if not node.learned:
            continue
        for entry in node.parents:
            if not entry.learned and (entry.data or entry.random):
                entries[entry] = True
                tables = [p for p in node.parents if p.learned and not p.data]
                if node.is_a(Op.LOOKUP) and tables and not entry.dtype.is_floating_point:
                    widths[entry] = tables[0].shape[0]
    if not any(entry.data for entry in entries):
        raise LinbenchError(HIDDEN)
    return list(entries), widths


def _noise_settings(entries: list[Node], target: Node) -> list[Node]:
    """Draws that corrupt the data and that the model is also told, such as a diffusion's time."""
    corrupting = set(ancestors(entry for entry in entries if entry.data))
    told = ancestors(entry for entry in entries if not entry.data)
    shared = [node for node in told if node.random and node in corrupting and node is not target]
    return [node for node in shared if not any(node in other.parents for other in shared)]


def _by_sample(
    walk: "_Walk", front: list[Node], categories: list[Node], target_forms: list[Node]
) -> tuple[list[Node], Node] | None:
    """Count the samples as the model does: by the latest first axis that input and target share."""
    unmoved = [form for form in target_forms if form.shape and not _moves_first_axis(form)]
    counts = list(dict.fromkeys(form.shape[0] for form in unmoved))
    largest = max([*front, *categories], key=lambda node: node.size)
    shared = [count for count in counts if _earliest(largest.forms(), count)]
    for count in shared[:1] or counts[::-1]:
        lifted = walk.until_samples(walk.joined(walk.until_samples(front, count)), count)
        if any(_earliest(node.forms(), count) for node in [*lifted, *categories]):
            target = _earliest(target_forms, count)
            assert target is not None
            return lifted, target
    # Each target may belong to several rows, as a graph's does to its nodes.
    if counts and any(
        node.is_inexact and node.shape and not node.shape[0] % counts[-1] for node in front
    ):
        return front, unmoved[-1]
    return None


def _earliest(forms: list[Node], samples: int) -> Node | None:
    """The earliest of a tensor's layouts that has a row for each sample."""
    return next((form for form in reversed(forms) if form.shape[:1] == (samples,)), None)


class _Walk:
    """Walks back from where data enters the model, as far as is fair to the baseline."""

    def __init__(self, target: Node, decoders: list[Node]) -> None:
        self._target = target
        history = target.ancestors()
        self._cut = {n.parents[0].origin for n in history if n.is_a(Op.SELECT) and n.parents}
        self._scalers = {node.origin for node in ancestors([target, *decoders]) if node.data}

    def back(self, nodes: Iterable[Node]) -> list[Node]:
        """Undo what the model did to them."""

        def undone(node: Node) -> bool:
            origin = node.origin
            if node is not origin:
                return node.in_model or undone(origin)
            return node.in_model and self._may_undo(node)

        reached = ancestors(nodes, lambda node: node.known and undone(node))
        return _distinct(node for node in reached if node.known and not undone(node))

    def without_redundant(self, front: list[Node]) -> list[Node]:
        """Replace a tensor that is made from another of the inputs by what else went into it."""
        if len(front) < 2:
            return front
        origins = {node.origin for node in front}
        for node in reversed(front):
            origin = node.origin
            if self._may_undo(origin) and not origins.isdisjoint(origin.ancestors()[:-1]):
                rest = [other for other in front if other is not node]
                return self.without_redundant(self.back([*rest, *origin.parents]))
        return front

    def joined(self, front: list[Node]) -> list[Node]:
        """Chunks, samples or windows that make up a whole tensor are replaced by it."""
        wholes = {node: _arranged_from(node) for node in front}
        covered, pieces = Counter[Node](), Counter[Node]()
        for node, sources in wholes.items():
            covered.update(dict.fromkeys(sources, node.size))
            pieces.update(sources)
        for whole in reversed(in_order(covered)):
            if pieces[whole] > 1 and covered[whole] >= whole.size and whole.origin not in self._cut:
                rest = [node for node in front if whole not in wholes[node]]
                return self.joined(self.back([*rest, whole]))
        return front

    def until_samples(self, front: list[Node], samples: int) -> list[Node]:
        """Walk on from each array that has no row for every sample, until it has."""

        def lacks_rows(node: Node) -> bool:
            lacks = node.known and node.size > 1 and not _earliest(node.forms(), samples)
            return lacks and bool(node.origin.parents) and not self._is_task(node.origin)

        reached = ancestors(front, lacks_rows)
        return _distinct(node for node in reached if node.known and not lacks_rows(node))

    def _may_undo(self, node: Node) -> bool:
        """Whether the baseline may get the node's operands in its place."""
        if not node.parents or self._is_task(node) or node.op == "one_hot" or _fills_nan(node):
            return False
        if node.is_a(Op.SELECT):  # the tensor that the target is cut from holds the answer
            return node.parents[0].origin not in self._cut
        # What scales the target too must stay applied to the input.
        shared = (p for p in node.parents if p.origin in self._scalers)
        return not node.is_a(Op.ARITHMETIC) or all(p.origin.size >= node.size for p in shared)

    def _is_task(self, node: Node) -> bool:
        """Whether the node corrupts data: with noise, or by mixing the target with other data."""
        drawn = node.random and not any(parent.random for parent in node.parents)
        if drawn or any(parent.random and not parent.data for parent in node.parents):
            return True
        if any(parent.learned and parent.data for parent in node.parents):
            return True  # noise on a frozen layer's output
        data = [parent for parent in node.parents if parent.data]
        if len(data) < 2 or node.is_a(Op.JOIN):
            return False
        return len({parent.descends_from(self._target) for parent in data}) > 1


def _distinct(nodes: Iterable[Node]) -> list[Node]:
    """One form of each tensor: the latest."""
    return in_order({node.origin: node for node in nodes}.values())


def _arranged_from(node: Node) -> list[Node]:
    """The tensors that hold the node's numbers, where it only rearranges theirs."""
    found, stack = set(), [node]
    while stack:
        if (node := stack.pop()) not in found and node.known:
            found.add(node)
            if node.is_a(Op.LAYOUT | Op.SELECT | Op.JOIN | Op.PAD):
                stack += node.parents if node.is_a(Op.JOIN) else node.parents[:1]
    return list(found)


def _fills_nan(node: Node) -> bool:
    if not node.is_a(Op.FILL):
        return node.op == "nan_to_num"
    tests = ancestors(node.parents, lambda earlier: not earlier.dtype.is_floating_point)
    return any(test.op in ("isnan", "isfinite") for test in tests)
