"""The rank of a network: the fewest numbers per sample that its information must pass through.

    code = self.encoder(x)  # (samples, 3)
    prediction = self.decoder(code)
    loss = mse_loss(prediction, y)

Here the rank is 3. A skip connection around `code` would add its own width.
"""

import math
from collections.abc import Callable, Collection
from typing import Any

import numpy as np
from scipy.sparse import csr_array
from scipy.sparse.csgraph import maximum_flow
from torch import Tensor, nn

from linbench.tracing.graph import Node, Trace, ancestors, between
from linbench.tracing.operations import Op
from linbench.tracing.record.recorder import Recorder

Predict = Callable[..., Any]

_UNCUT = 2**30  # the capacity of an edge that is never cut. The solver counts in 32 bits
_MOST_LOGGED = 8  # single numbers that a step may log for a batch, without one for each sample
_SOURCE, _SINK = 0, 1


def narrowest_cut(
    trace: Trace,
    inputs: list[Node],
    outputs: list[Node],
    samples: int,
    constants: Collection[Node] = (),
    places: Collection[Node] = (),
) -> int:
    """The minimum vertex cut between inputs and outputs, by maximum flow, over the samples.

    A tensor's capacity is the real numbers in it. What came from code that could not be followed
    is taken to hold data, so the rank may be overstated but not understated. The inputs' own size
    is no limit here, since a category stands for more than one number.

    Args:
        constants: Data that all samples share, such as a grid. It says nothing of any one of them.
        places: Indices that pick which elements are predicted. What follows from them holds those
            elements only, so its size is no bottleneck.
    """
    if len(outputs) > 1:  # pieces that a loss leaves out of one batch may count in the next
        outputs = [node.parents[0] if node.is_a(Op.SELECT) else node for node in outputs]
    sources = {*inputs, *constants}
    bypasses = _bypasses(trace, outputs, samples)
    nodes = ancestors([*outputs, *bypasses], lambda node: node not in sources)
    nodes = [node for node in nodes if (node.data or node.random) and node not in constants]
    entry = {node: 2 + 2 * place for place, node in enumerate(nodes)}  # its exit is entry + 1
    # Counting in a larger unit keeps a huge batch within the solver's 32 bits.
    unit = samples if sum(map(_numbers, outputs)) >= _UNCUT // 2 else 1
    picked = set(between(places, outputs)) if places else set()
    edges = {(entry[node] + 1, _SINK): _UNCUT for node in (*outputs, *bypasses)}
    for node, at in entry.items():
        capacity = _UNCUT if node in picked else min(math.ceil(_numbers(node) / unit), _UNCUT)
        edges[at, at + 1] = _UNCUT if node in sources and node not in outputs else capacity
        if node in sources or (not node.parents and (node.data or node.op == "unseen")):
            edges[_SOURCE, at] = _UNCUT
        else:
            edges |= {(entry[parent] + 1, at): _UNCUT for parent in node.parents if parent in entry}
    ends = np.array(list(edges), np.int32).T
    size = 2 + 2 * len(nodes)
    graph = csr_array((np.array(list(edges.values()), np.int32), tuple(ends)), (size, size))
    return math.ceil(int(maximum_flow(graph, _SOURCE, _SINK).flow_value) * unit / samples)


def _numbers(node: Node) -> int:
    return node.size * (2 if node.dtype.is_complex else 1)


def _bypasses(trace: Trace, outputs: list[Node], samples: int) -> list[Node]:
    """Numbers that left torch, as by `item()`, and may have come back as plain arguments."""
    last = max(output.index for output in outputs)
    followed = set(ancestors(outputs))
    escapes = [
        escape
        for escape in trace.escapes
        if escape.index < last and escape.dtype.is_floating_point and escape not in followed
    ]
    # The step's own logging takes a few numbers from a batch, or whole arrays.
    suspects = [it for it in escapes if it.in_model or (it.size == 1 and samples > _MOST_LOGGED)]
    return suspects if sum(it.size for it in suspects) >= samples else []


def traced_call(predict: Predict, module: nn.Module, inputs: Tensor) -> tuple[Tensor, int | None]:
    """The predictions, and the rank of the path to them: None if that could not be followed."""
    recorder = Recorder(inputs, module)
    source = recorder.node(inputs)
    with recorder.recording():
        predictions = predict(module, inputs)
    if not isinstance(predictions, Tensor):
        return predictions, None
    output = recorder.node(predictions)
    if recorder.trace.fault or not output.data:
        return predictions, None
    rank = narrowest_cut(recorder.trace, [source], [output], len(inputs))
    return predictions, min(rank, _numbers(source) // len(inputs))
