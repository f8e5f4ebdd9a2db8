import pickle

import numpy as np
import pytest
import torch
import torchmetrics
from torch import distributed, multiprocessing

import linbench
from linbench import LinbenchError
from tests.reference import assert_close, from_pairs, pairs


def moments_of(x, y, batch_size=100):
    moments = linbench.Moments()
    for start in range(0, len(x), batch_size):
        moments.update(x[start : start + batch_size], y[start : start + batch_size])
    return moments


@pytest.mark.parametrize("batch_size", [1, 77, 6000])
def test_the_batch_size_does_not_matter(batch_size):
    x, y = pairs(0, 6000, 9, 5)
    moments = moments_of(x, y, batch_size)
    assert_close(moments.solve(2).matrix, from_pairs(x, y, 2)[0], 1e-11)
    tuned = linbench.fit(x, y, rank=2, ridge="auto")
    assert moments.solve(2, ridge="auto").ridge == pytest.approx(tuned.ridge, rel=1e-2)


@pytest.mark.parametrize("cut", [0, 10, 1500, 2990])
@pytest.mark.parametrize("first_autoencodes", [False, True])
def test_merging_equals_one_stream(cut, first_autoencodes):
    x, y = pairs(0, 3000, 6, 6)
    x[cut:] += 1e3
    if first_autoencodes:
        y[:cut] = x[:cut]
    merged, other = moments_of(x[:cut], y[:cut]), moments_of(x[cut:], y[cut:])
    merged.merge_state(other)
    for fitted in (merged.solve(3), moments_of(x, y).solve(3)):
        assert fitted.train_mse == pytest.approx(from_pairs(x, y, 3)[2], rel=1e-6)
    assert_close(other.solve(3).matrix, from_pairs(x[cut:], y[cut:], 3)[0], 1e-6)


def test_solving_between_updates_and_reusing_a_buffer():
    x, y = pairs(0, 2400, 6, 4)
    moments, buffer = linbench.Moments(), torch.empty(400, 6, dtype=torch.float64)
    for end in range(400, 2401, 400):
        moments(buffer.copy_(torch.from_numpy(x[end - 400 : end])), y[end - 400 : end])
        assert_close(moments.compute().matrix, from_pairs(x[:end], y[:end])[0])


def test_memory_does_not_grow_with_the_samples():
    x, y = pairs(0, 5000, 10, 10)
    moments, sizes = linbench.Moments(), []
    for _ in range(10):
        moments.update(x + len(sizes), y)
        sizes.append(len(pickle.dumps(moments)))
    assert max(sizes) < sizes[0] + 100 < x.nbytes


def test_it_is_a_metric_that_a_parent_cannot_cast():
    x, y = pairs(0, 2000, 6, 4)
    parent = torch.nn.ModuleDict({"moments": moments_of(x, y)}).to(torch.float16)
    assert isinstance(parent.moments, torchmetrics.Metric)
    assert not parent.state_dict()
    assert_close(parent.moments.clone().solve().matrix, from_pairs(x, y)[0], 1e-11)
    parent.moments.reset()
    with pytest.raises(LinbenchError, match="no samples"):
        parent.moments.solve()


def test_a_refused_batch_changes_nothing():
    x, y = pairs(0, 50, 6, 4)
    moments = moments_of(x, y)
    for batch, message in [((x * np.nan, y), "NaN"), ((x[:, :5], y), "one size")]:
        with pytest.raises(LinbenchError, match=message):
            moments.update(*batch)
    assert_close(moments.solve().matrix, from_pairs(x, y)[0])


def test_a_stream_past_the_budget_is_refused():
    with pytest.raises(LinbenchError, match="memory budget"):
        linbench.Moments(memory_gb=0.001).update(np.ones((100, 1000)))


def solve_a_share(rank, folder):
    distributed.init_process_group("gloo", f"file://{folder}/store", rank=rank, world_size=2)
    x, y = pairs(0, 3001, 6, 4)
    for cut in (0, 7, 1500):
        share = slice(cut) if rank else slice(cut, None)
        moments_of(x[share], y[share]).solve(2).save(folder / f"{cut}-{rank}.safetensors")
    distributed.destroy_process_group()


def test_two_processes_with_uneven_shares_give_the_whole(tmp_path):
    multiprocessing.spawn(solve_a_share, (tmp_path,), nprocs=2)
    files = list(tmp_path.glob("*.safetensors"))
    assert len(files) == 6
    for file in files:
        assert_close(linbench.load(file).matrix, from_pairs(*pairs(0, 3001, 6, 4), 2)[0], 1e-11)
