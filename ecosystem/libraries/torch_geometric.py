"""Graph networks. torch_geometric joins a batch's graphs into one, with a row for each node."""

import torch
from torch import nn
from torch.nn import functional
from torch_geometric.data import Data
from torch_geometric.loader import DataLoader
from torch_geometric.nn import GCNConv, GINEConv, global_mean_pool

from ecosystem.case import Case, Reading
from ecosystem.common import System, fields, fit, response

NODES, FEATURES, GRAPHS = 10, 3, 72
EQUAL, VARYING = [NODES] * GRAPHS, [6 + number % 5 for number in range(GRAPHS)]


def ring(nodes, seed):
    """A ring with features on its nodes and edges, and targets for each node and the whole."""
    forward = torch.stack([torch.arange(nodes), torch.arange(nodes).roll(1)])
    signal = fields(1, FEATURES, nodes, seed=seed)
    return Data(
        x=signal[0].T.contiguous(),
        y=response(signal)[0, :2].T.contiguous(),
        summary=signal[:, :2].tanh().mean(dim=2),
        edge_index=torch.cat([forward, forward.flip(0)], dim=1),
        edge_attr=fields(2 * nodes, 1, seed=GRAPHS + seed),
    )


def trainer(network, loss, sizes):
    def train(callbacks):
        graphs = [ring(nodes, seed) for seed, nodes in enumerate(sizes)]
        data = DataLoader(graphs[:48], 16, shuffle=True), DataLoader(graphs[48:], 16)
        fit(System(network(), loss), data, callbacks)

    return train


class GCN(nn.Module):
    """Each node passes on one number between the two layers."""

    def __init__(self):
        super().__init__()
        self.first, self.second = GCNConv(FEATURES, 1), GCNConv(1, 2)

    def forward(self, x, edges):
        return self.second(self.first(x, edges).tanh(), edges)


def node_loss(network, batch):
    return functional.mse_loss(network(batch.x, batch.edge_index), batch.y)


def gine():
    update = nn.Sequential(nn.Linear(FEATURES, 8), nn.ReLU(), nn.Linear(8, 2))
    return GINEConv(update, edge_dim=1)


def node_loss_with_edges(network, batch):
    return functional.mse_loss(network(batch.x, batch.edge_index, batch.edge_attr), batch.y)


class Pooled(nn.Module):
    def __init__(self):
        super().__init__()
        self.convolution, self.head = GCNConv(FEATURES, 8), nn.Linear(8, 2)

    def forward(self, x, edges, graph_of_node):
        return self.head(global_mean_pool(self.convolution(x, edges).relu(), graph_of_node))


def graph_loss(network, batch):
    predictions = network(batch.x, batch.edge_index, batch.batch)
    return functional.mse_loss(predictions, batch.summary)


def by_graph(inputs, target="y"):
    """Reads a batch of equal graphs, each of which is one sample."""

    def read(step):
        parts = [step.batch[name] for name in [*inputs, target]]
        parts.append(step.result("network.forward"))
        *given, wanted, predicted = (part.reshape(step.batch.num_graphs, -1) for part in parts)
        return [Reading(given, wanted, predicted)]

    return read


SPY = ["network.forward"]
CASES = [
    Case(
        "GCN",
        "Equal meshes of 10 nodes, each of which passes on one number",
        trainer(GCN, node_loss, EQUAL),
        by_graph(["x"]),
        NODES,
        SPY,
    ),
    Case(
        "GINE",
        "Equal meshes, with a feature on each edge",
        trainer(gine, node_loss_with_edges, EQUAL),
        by_graph(["x", "edge_attr"]),
        2 * NODES,
        SPY,
    ),
    Case(
        "GCN-pooled",
        "Equal meshes, with two targets for each mesh",
        trainer(Pooled, graph_loss, EQUAL),
        by_graph(["x"], "summary"),
        2,
        SPY,
    ),
    Case(
        "GCN-varying",
        "Graphs of 6 to 10 nodes. No one linear map fits them, so a refusal is correct",
        trainer(GCN, node_loss, VARYING),
        lambda step: [],
        None,
        SPY,
    ),
]
