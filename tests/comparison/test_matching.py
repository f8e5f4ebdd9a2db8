"""`compare` never pairs the wrong numbers silently, whatever order its arguments come in."""

import numpy as np
import pandas as pd
import pytest
import torch
import xarray as xr
from torch import nn
from torch.utils.data import (
    BatchSampler,
    DataLoader,
    RandomSampler,
    SubsetRandomSampler,
    TensorDataset,
)

from linbench import LinbenchError, compare, compare_rollout
from linbench.comparison.groups import UNMATCHED

RNG = np.random.default_rng(0)
X = pd.DataFrame(RNG.normal(size=(300, 3)), columns=list("abc"))
Y = pd.DataFrame({"u": X.a + X.b, "v": X.c}) + 0.1 * RNG.normal(size=(300, 2))
TRAIN, TEST = (X[:200], Y[:200]), (X[200:], Y[200:])
TENSORS = [tuple(torch.tensor(side.to_numpy()) for side in pair) for pair in (TRAIN, TEST)]


def truth(x):
    return pd.DataFrame({"u": x.a + x.b, "v": x.c})


def backwards(frame):
    return frame[frame.columns[::-1]]


@pytest.mark.parametrize(
    ("changes", "words"),
    [
        ({"test": (backwards(X[200:]), Y[200:])}, "columns of the test inputs"),
        ({"test": (X[200:], backwards(Y[200:]))}, "columns of the test targets"),
        ({"val": (backwards(X[200:]), Y[200:])}, "columns of the val inputs"),
        ({"train": [TRAIN, (backwards(X[:50]), Y[:50])]}, "columns of the train inputs"),
        ({"test": (*TEST, backwards(Y[200:] > 0))}, "columns of the test mask"),
        ({"model": backwards(truth(X[200:]))}, "columns of the predictions"),
        ({"model": lambda x: backwards(truth(x))}, "columns of the predictions"),
        ({"model": lambda x: x, "train": X, "test": backwards(X)}, "columns of the test inputs"),
        ({"test": (X[200:], Y[200:][::-1])}, "rows of the test targets"),
        ({"train": (X[100:200], Y[100:200][::-1])}, "rows of the train targets"),
        ({"model": truth(X[200:])[::-1]}, "rows of the predictions"),
        ({"groups": (X.index.to_series() // 10)[200:][::-1]}, "rows of the groups"),
    ],
)
def test_labels_in_another_order_are_refused(changes, words):
    arguments = {"model": truth, "train": TRAIN, "test": TEST} | changes
    with pytest.raises(LinbenchError, match=f"{words} .* another order"):
        compare(**arguments, form="dense")


@pytest.mark.filterwarnings("error")
def test_labels_that_agree_or_say_nothing_are_taken_by_position():
    expected = np.mean((truth(X[200:]) - Y[200:]).to_numpy() ** 2)
    later = Y[200:].set_axis(X.index[200:] + 1)
    for model, test in [
        (truth, TEST),
        (truth, (X[200:], later)),
        (truth, (X[200:], Y[200:].to_numpy())),
        (pd.DataFrame(truth(X[200:]).to_numpy()), TEST),
    ]:
        assert compare(model, TRAIN, test, form="dense").model_mse == pytest.approx(expected)


def test_labels_that_leave_the_match_open_get_a_warning():
    with pytest.warns(UserWarning, match="'c' stands at another place"):
        compare(Y[200:], TRAIN, (X[200:].set_axis(list("acd"), axis=1), Y[200:]), form="dense")
    with pytest.warns(UserWarning, match="paired by position"):
        compare(truth, (X[:200], Y[:200][::-1]), TEST, form="dense")


def test_named_inputs_in_another_order_are_refused():
    def pair(batch, stage):
        named = {"a": batch[0][:, :1], "b": batch[0][:, 1:]}
        return dict(sorted(named.items(), reverse=stage == "test")), batch[1]

    with pytest.raises(LinbenchError, match=r"names of the test inputs .* another order"):
        compare(lambda a, b: b, *TENSORS, pair=pair, form="dense")


@pytest.mark.parametrize("run", [compare, compare_rollout])
def test_fields_on_a_turned_grid_are_refused(run):
    fields = xr.DataArray(
        RNG.normal(size=(8, 5, 4, 4)), dims=("run", "time", "y", "x"), coords={"y": range(4)}
    )
    with pytest.raises(LinbenchError, match=r"dimensions of the test .* another order"):
        run(lambda x: x, fields, fields.transpose("run", "time", "x", "y"))
    with pytest.raises(LinbenchError, match=r"coordinates 'y' of the test .* another order"):
        run(lambda x: x, fields, fields.sortby("y", ascending=False))


def test_trajectories_with_columns_in_another_order_are_refused():
    runs = [X[start : start + 10] for start in range(0, 100, 10)]
    with pytest.raises(LinbenchError, match=r"columns of the test trajectories .* another order"):
        compare_rollout(lambda x: x, runs[:8], [runs[8], backwards(runs[9])])


def test_a_list_of_two_arrays_gets_a_caution():
    x, y = TENSORS[0][0], TENSORS[0][0] ** 2
    assert "pass a tuple" in str(compare(torch.square, [x, y], [x + 1, y], form="dense"))
    assert "pass a tuple" not in str(compare(torch.square, (x, y), (x + 1, y), form="dense"))


@pytest.mark.parametrize(
    "options",
    [
        {"sampler": SubsetRandomSampler(range(100)), "batch_size": 50},
        {"batch_sampler": BatchSampler(RandomSampler(range(100)), 50, drop_last=False)},
    ],
)
def test_stored_predictions_refuse_every_shuffling_loader(options):
    test = DataLoader(TensorDataset(*TENSORS[1]), **options)
    with pytest.raises(LinbenchError, match="loader shuffles"):
        compare(Y[200:], TENSORS[0], test, form="dense")


def test_a_datasets_groups_are_not_given_to_samples_in_another_order():
    dataset = TensorDataset(*TENSORS[1])
    dataset.sample_groups = np.arange(100) // 10
    in_order = compare(lambda x: x[:, 1:], TENSORS[0], DataLoader(dataset, 50), form="dense")
    assert (in_order.groups, in_order.notes) == (10, ())
    mixed = DataLoader(dataset, 50, sampler=RNG.permutation(100).tolist())
    report = compare(lambda x: x[:, 1:], TENSORS[0], mixed, form="dense")
    assert (report.groups, report.notes) == (None, (UNMATCHED,))


def test_transposed_predictions_are_refused_whatever_axes_of_one_they_have():
    targets = torch.randn(40, 2, 3, 1)
    with pytest.raises(LinbenchError, match="axes in the targets' order"):
        compare(lambda x: x[..., 0].transpose(1, 2), targets, targets + 1, form="dense")


def test_a_mask_that_fits_two_axes_gets_a_caution():
    x, by_column = torch.randn(40, 8), torch.arange(8) < 4

    def notes(mask):
        batches = list(x.split(8))
        pair = lambda batch: (batch, batch.square(), mask)  # noqa: E731
        return str(compare(torch.sin, batches[:3], batches[3:4], pair=pair, form="dense"))

    assert "fits the targets in several ways" in notes(by_column)
    assert "fits the targets in several ways" not in notes(by_column[None])


def windows(seed):
    series = torch.randn(203, generator=torch.Generator().manual_seed(seed))
    rows = series.unfold(0, 4, 1)
    return rows[:, :3], rows[:, 3:]


def test_a_function_that_reads_the_next_window_is_refused():
    with pytest.raises(LinbenchError, match="other samples of its batch"):
        compare(lambda x: x[:, -1:].roll(-1, 0), windows(0), windows(1), form="dense")


def test_a_function_may_normalise_its_batch():
    report = compare(lambda x: (x - x.mean(0))[:, :1] / 100, windows(0), windows(1), form="dense")
    assert report.verdict == "ties"
    assert "could not check" not in str(report)


def test_a_random_function_is_said_to_be_unchecked():
    report = compare(lambda x: torch.randn(len(x), 1) / 100, windows(0), windows(1), form="dense")
    assert "could not check" in str(report)


def test_a_model_that_cannot_be_checked_on_training_batches_gets_no_verdict():
    def predict(module, inputs, stage):
        assert stage == "test"
        return inputs

    walks = torch.randn(400, 7, generator=torch.Generator().manual_seed(0)).cumsum(1)
    train, test = ((part[:, :-1], part[:, 1:]) for part in walks.split(300))
    report = compare(nn.Identity(), train, test, predict=predict, rank=6, form="dense")
    assert report.verdict is None


class MeshMean(nn.Module):
    def forward(self, x):
        return x.view(-1, 4, 2).mean(1).repeat_interleave(4, 0)


def test_groups_count_samples_and_not_their_rows():
    x = torch.randn(1600, 2, generator=torch.Generator().manual_seed(0))
    y = MeshMean()(x) + torch.randn_like(x)
    train, test = (x[:1200], y[:1200]), (x[1200:], y[1200:])
    report = compare(MeshMean(), train, test, groups=np.arange(100) // 10, form="dense")
    assert (report.samples, report.groups) == (100, 10)
