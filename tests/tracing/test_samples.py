"""What a sample is, and what the whole batch shares."""

import pytest
import torch
from torch import nn
from torch.nn import functional as F

from linbench import LinbenchError, compare
from linbench.tracing.reader import Reader
from tests.callback.support import System, loader, run
from tests.tracing.reading import Wired, assert_close, draw, read

NODES = 6


def rings(*sizes):
    """The edges of a batch of rings, numbered as torch_geometric numbers them."""
    starts = torch.tensor([0, *sizes[:-1]]).cumsum(0)
    parts = [torch.stack([torch.arange(n), torch.arange(n).roll(1)]) for n in sizes]
    return torch.cat([part + start for part, start in zip(parts, starts, strict=True)], 1)


def messages(m, x, edges, weights=1):
    hidden = m.a(x)
    return torch.zeros_like(hidden).index_add(0, edges[1], weights * hidden[edges[0]])


def supervised(net, *batch):
    return F.mse_loss(net(*batch[:-1]), batch[-1])


def normalised_over_the_batch(m, x, edges):
    hidden = messages(m, x, edges)
    return (hidden - hidden.mean()) / hidden.std()


@pytest.mark.parametrize("wiring", [messages, normalised_over_the_batch])
@pytest.mark.parametrize("meshes", [(8, 1, 3), (2, 8), (1, 8)])
def test_a_batch_of_equal_meshes(wiring, meshes):
    net, reader = Wired(wiring, a=nn.Linear(2, 1)), Reader()
    for count in meshes if wiring is messages else (8, 3):
        x, y, edges = draw(count * NODES, 2), draw(count * NODES, 1), rings(*[NODES] * count)
        seen = read(supervised, net, x, edges, y, reader=reader)
        assert_close(seen.inputs, x.view(count, NODES, 2))
        assert_close(seen.predictions, net(x, edges).view(count, NODES, 1))
        assert (seen.notes, seen.rank >= NODES) == ((), True)


def test_each_mesh_gets_its_own_edge_features():
    edges = rings(*[NODES] * 5).repeat_interleave(2, 1)
    x, weights = draw(30, 2), draw(60, 1)
    seen = read(supervised, Wired(messages, a=nn.Linear(2, 1)), x, edges, weights, draw(30, 1))
    assert_close(seen.inputs, torch.cat([x.view(5, -1), weights.view(5, -1)], 1))


def test_each_mesh_gets_its_own_counts():
    net = Wired(
        lambda m, x, counts, edges: messages(m, x * counts.float(), edges), a=nn.Linear(2, 1)
    )
    x, counts = draw(30, 2), torch.arange(30)[:, None] % 7
    seen = read(supervised, net, x, counts, rings(*[NODES] * 5), draw(30, 1))
    assert_close(seen.inputs, torch.cat([x, counts], 1).view(5, NODES, 3))


def test_one_target_for_each_mesh():
    def pooled(m, x, graph):
        return torch.zeros(5, 1).index_add(0, graph, m.a(x).relu())

    x, graph = draw(30, 2), torch.arange(30) // NODES
    seen = read(supervised, Wired(pooled, a=nn.Linear(2, 1)), x, graph, draw(5, 1))
    assert_close(seen.inputs, x.view(5, NODES, 2))


def test_points_that_attend_to_each_other_are_one_sample():
    net = Wired(lambda m, x: (x @ x.T).softmax(1) @ m.a(x), a=nn.Linear(2, 1))
    assert read(supervised, net, draw(12, 2), draw(12, 1)).inputs.shape == (1, 12, 2)


@pytest.mark.parametrize(
    "net",
    [
        nn.Sequential(nn.Linear(2, 4), nn.BatchNorm1d(4), nn.Linear(4, 1)),
        nn.Sequential(nn.BatchNorm1d(2, track_running_stats=False), nn.Linear(2, 1)),
        Wired(lambda m, x: m.a((x - x.mean(0)) / x.std(0)), a=nn.Linear(2, 1)),
    ],
)
def test_normalising_a_batch_does_not_make_it_one_sample(net):
    assert read(supervised, net, draw(12, 2), draw(12, 1)).inputs.shape == (12, 2)


def test_a_step_size_that_the_whole_batch_decides_does_not_make_it_one_sample():
    def solver(m, x):
        for _ in range(3):
            slope = m.a(x)
            x = x + slope * 0.3 / slope.square().mean().sqrt()
        return x

    seen = read(supervised, Wired(solver, a=nn.Linear(2, 2)), draw(12, 2), draw(12, 2, seed=1))
    assert (seen.inputs.shape, seen.notes) == ((12, 2), ())


def test_rows_that_are_routed_to_experts_are_checked():
    def experts(m, x):
        outputs, first = torch.zeros(len(x), 2), m.gate(x)[:, 0] > 0
        outputs[first] = m.a(x[first]).view(int(first.sum()), 2)
        outputs[~first] = m.b(x[~first])
        return outputs

    torch.manual_seed(0)
    net = Wired(experts, gate=nn.Linear(2, 1, False), a=nn.Linear(2, 2), b=nn.Linear(2, 2))
    seen = read(supervised, net, draw(12, 2), draw(12, 2, seed=1))
    assert (seen.inputs.shape, seen.notes) == ((12, 2), ())


def graph_loaders(sizes):
    def batch(seed):
        x, edges = draw(sum(own := sizes(seed)), 1, seed=seed), rings(*own)
        return x, edges, torch.zeros_like(x).index_add(0, edges[1], x[edges[0]]) + 0.1 * x.sin()

    batches = [batch(seed) for seed in range(14)]
    return (torch.utils.data.DataLoader(part, None) for part in (batches[:10], batches[10:]))


ARGUMENTS = {
    "none": {},
    "pair": {"pair": lambda batch: (batch[0], batch[2])},
    "predict": {"predict": lambda module, inputs: module.net(*inputs)},
    "both": {
        "pair": lambda batch: (batch[0], batch[2]),
        "predict": lambda module, x, batch: module.net(x, batch[1]),
    },
}


def graph_system():
    net = Wired(messages, a=nn.Linear(1, 1))
    net.a.weight.data.fill_(1), net.a.bias.data.zero_()
    return System(net, lambda module, batch: supervised(module.net, *batch), lr=0)


@pytest.mark.parametrize("name", ARGUMENTS)
def test_an_affine_graph_network_does_not_win(name, capsys):
    loaders = graph_loaders(lambda seed: [NODES] * (3 if seed % 5 == 4 else 8))
    report = run(graph_system(), *loaders, arguments=ARGUMENTS[name])[0].report
    assert (report.samples, report.rank, report.verdict) == (32, NODES, "trails")
    assert "one sample: (6, 1) → (6, 1), 8 per batch; rank 6" in capsys.readouterr().out


@pytest.mark.parametrize("name", ARGUMENTS)
def test_graphs_of_varying_size_are_refused(name):
    loaders = graph_loaders(lambda seed: [5, 7, 4 + seed])
    with pytest.raises(LinbenchError, match="samples differ in size"):
        run(graph_system(), *loaders, arguments=ARGUMENTS[name])


def test_compare_takes_a_mesh_in_each_batch():
    net, edges = graph_system().net, rings(NODES)
    train, test = ([batch[::2] for batch in it] * 1 for it in graph_loaders(lambda seed: [NODES]))
    report = compare(net, train, test, predict=lambda module, x: module(x, edges))
    assert (report.samples, report.rank) == (4, NODES)


@pytest.mark.parametrize("points", [20, 40, 7])
def test_a_grid_is_a_constant_whatever_its_length(points):
    """The batch has 20 samples too."""
    net = Wired(lambda m, x, grid: m.a(x) @ m.b(grid).T, a=nn.Linear(4, 2), b=nn.Linear(3, 2))
    grid, reader = draw(points, 3), Reader()
    for count in (20, 13):
        seen = read(supervised, net, draw(count, 4), grid, draw(count, points), reader=reader)
        assert_close(seen.inputs, draw(count, 4))
        assert seen.rank == 2


@pytest.mark.parametrize("count", [2, NODES, 9])
def test_an_edge_list_is_a_constant_whatever_its_length(count):
    def wiring(m, x, edges):
        return torch.zeros_like(x).index_add(1, edges[1], m.a(x[..., None])[:, edges[0], 0])

    x = draw(count, NODES)
    seen = read(supervised, Wired(wiring, a=nn.Linear(1, 1)), x, rings(NODES), x.exp())
    assert_close(seen.inputs, x)


def test_a_shared_array_that_changes_is_refused():
    net, reader = Wired(lambda m, x, at: m.a(x) @ at.T, a=nn.Linear(4, 2)), Reader()
    read(supervised, net, draw(12, 4), draw(30, 2), draw(12, 30), reader=reader)
    with pytest.raises(LinbenchError, match="changes from batch to batch"):
        read(supervised, net, draw(12, 4), draw(30, 2, seed=1), draw(12, 30), reader=reader)


def test_a_time_step_that_the_batch_shares_is_an_input():
    net = Wired(lambda m, x, dt: x + dt * m.a(x), a=nn.Linear(4, 4))
    seen = read(supervised, net, draw(12, 4), torch.tensor(0.3), draw(12, 4, seed=1))
    assert_close(seen.inputs, F.pad(draw(12, 4), (0, 1), value=0.3))


def test_time_first_is_refused_for_a_model_that_looks_both_ways():
    net = Wired(lambda m, x: m.a(x)[0].sum(-1, keepdim=True), a=nn.RNN(1, 2, bidirectional=True))
    with pytest.raises(LinbenchError, match="samples first"):
        read(supervised, net, draw(9, 12, 1), draw(9, 12, 1, seed=1))


def test_one_graph_for_all_of_training_is_refused():
    x, edges = draw(30, 1), rings(30)
    whole = loader([(x, edges, x.exp())], batch_size=None)
    with pytest.raises(LinbenchError, match="only one sample"):
        run(graph_system(), whole, whole)
    assert run(graph_system(), whole, whole, fast_dev_run=True)[0].rank == 30
