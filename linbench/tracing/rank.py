"""The rank of a network: the fewest numbers per sample that its information must pass through."""

import math
from collections.abc import Callable
from typing import Any

import numpy as np
from scipy.sparse import csr_array
from scipy.sparse.csgraph import maximum_flow
from torch import Tensor, nn

from linbench.tracing.graph import Node
from linbench.tracing.recorder import Recorder

Predict = Callable[[Any, Tensor], Tensor]

_UNCUT = 2**30


def narrowest_cut(prediction: Node, samples: int) -> int:
    """The minimum vertex cut between the batch and the prediction, by maximum flow.

    A tensor's capacity is its size per sample. A tensor from code that could not be followed is
    taken to hold data, so the rank may be overstated but not understated.
    """
    nodes = prediction.ancestors()
    entry = {node: 2 + 2 * place for place, node in enumerate(nodes)}  # its exit is entry + 1
    edges = {(entry[prediction] + 1, 1): _UNCUT}
    for node, at in entry.items():
        edges[at, at + 1] = min(math.ceil(math.prod(node.shape) / samples), _UNCUT)
        edges |= {(entry[parent] + 1, at): _UNCUT for parent in node.parents}
        if not node.parents and (node.data or node.op == "unseen"):
            edges[0, at] = _UNCUT
    ends = np.array(list(edges), np.int32).T
    size = 2 + 2 * len(nodes)
    graph = csr_array((np.array(list(edges.values()), np.int32), tuple(ends)), (size, size))
    return int(maximum_flow(graph, 0, 1).flow_value)


def traced_call(predict: Predict, module: nn.Module, inputs: Tensor) -> tuple[Tensor, int | None]:
    """The predictions, and the rank of the path to them: None if that could not be followed."""
    with Recorder(inputs, module) as recorder:
        predictions = predict(module, inputs)
    node = recorder.node(predictions) if isinstance(predictions, Tensor) else None
    if recorder.fault or node is None or not node.data:
        return predictions, None
    return predictions, narrowest_cut(node, len(inputs))
