"""Groups in the interval, and the cautions on shuffled loaders and near copies."""

import numpy as np
import pytest
import torch
from scipy.stats import t
from torch.utils.data import DataLoader, TensorDataset

import linbench
from linbench.comparison.groups import SHUFFLED, group_codes
from linbench.errors import LinbenchError


def frames(runs, steps, seed, curve=0.0):
    """Each trajectory has its own start and its own offset, which no map can predict."""
    rng, matrix = np.random.default_rng(seed), np.random.default_rng(0).normal(size=(6, 6))
    x = rng.normal(size=(runs, 1, 6)) + 0.02 * rng.normal(size=(runs, steps, 6)).cumsum(1)
    y = x @ matrix + curve * x**2 + rng.normal(size=(runs, 1, 6)) + 0.1 * rng.normal(size=x.shape)
    return tuple(torch.tensor(side).flatten(0, 1).float() for side in (x, y))


TRAIN, TEST, IDS = frames(400, 1, 1), frames(12, 50, 2), np.repeat(np.arange(12), 50)
MODEL = linbench.fit(*frames(40, 1, 3))


def compare(test=TEST, groups=None, model=MODEL, train=TRAIN, **options):
    return linbench.compare(model, train, test, groups=groups, form="dense", **options)


def width(interval):
    return np.ptp(np.log1p(interval))


def test_the_interval_is_near_the_t_interval_over_groups():
    report = compare(groups=IDS)
    model, linear = (
        e.reshape(12, 50).mean(1) for e in (report.model_errors, report.baseline_errors)
    )
    pulls = model / model.mean() - linear / linear.mean()
    expected = 2 * t.ppf(0.975, 11) * pulls.std(ddof=1) / 12**0.5
    assert 0.999 * expected <= width(report.interval) < 1.4 * expected
    assert (report.groups, report.notes) == (12, ())
    assert "600 test samples in 12 groups" in str(report)


def test_every_way_to_give_groups_agrees():
    expected, order = compare(groups=IDS).interval, torch.randperm(600)
    shuffled = DataLoader(TensorDataset(*TEST), 64, shuffle=True)
    with_ids = DataLoader(TensorDataset(*TEST, torch.tensor(IDS)), 64, shuffle=True)
    reports = [
        compare(tuple(side[order] for side in TEST), IDS[order]),
        compare(groups=[f"run {number}" for number in IDS]),
        compare(groups=np.stack([IDS // 4, IDS % 4], axis=1)),
        compare(shuffled, IDS),
        compare(with_ids, lambda batch: batch[2], pair=lambda batch: batch[:2]),
    ]
    for report in reports:
        assert (report.interval, report.notes) == (pytest.approx(expected, rel=1e-5), ())


def test_groups_reach_the_nonlinear_interval():
    matrix = torch.tensor(np.random.default_rng(0).normal(size=(6, 6))).float()
    options = {"model": lambda x: x @ matrix + 2 * x**2, "train": frames(400, 1, 1, 2.0)}
    test = frames(12, 50, 2, 2.0)
    grouped, alone = compare(test, IDS, **options), compare(test, block_size=1, **options)
    assert grouped.verdict == "beats"
    assert width(grouped.nonlinear_interval) > 3 * width(alone.nonlinear_interval)


def test_a_shuffling_loader_without_groups_gets_a_caution():
    assert compare(DataLoader(TensorDataset(*TEST), 64, shuffle=True)).notes == (SHUFFLED,)
    assert compare(DataLoader(TensorDataset(*TEST), 64)).notes == ()


def test_too_few_groups_give_no_verdict():
    report = compare(groups=IDS // 3)
    assert (report.interval, report.verdict) == (None, None)
    assert "at least 5 held-out groups" in report.notes[0]


@pytest.mark.parametrize(
    ("options", "words"),
    [
        ({"groups": IDS[:-1]}, "599 ids in groups, but 600"),
        ({"groups": np.r_[IDS, 0]}, "601 ids in groups, but 600"),
        ({"groups": np.r_[IDS[1:], np.nan]}, "missing"),
        ({"groups": 3}, "one id for each sample"),
        ({"groups": lambda batch: batch[5]}, "groups= fails"),
        ({"groups": IDS, "block_size": 3}, "not both"),
    ],
)
def test_bad_groups_are_refused(options, words):
    with pytest.raises(LinbenchError, match=words):
        compare(**options)


def test_an_id_has_one_code_in_any_container():
    expected = group_codes([1, 2**60, 2**60 + 1])
    assert len(set(expected.tolist())) == 3
    assert group_codes(torch.tensor([1, 2**60, 2**60 + 1])).equal(expected)
    assert group_codes(np.array([1.0]))[0] == expected[0]


def notes_of_split(x, y, order):
    train, test = ((x[rows], y[rows]) for rows in (order[:800], order[800:]))
    return " ".join(compare(test, model=linbench.fit(*train), train=train).notes)


def test_a_random_split_of_frames_gets_a_caution():
    assert "near copies" in notes_of_split(*frames(40, 25, 4), torch.randperm(1000))
    assert "near copies" not in notes_of_split(*frames(40, 25, 4), torch.arange(1000))


@pytest.mark.parametrize(
    "draw",
    [
        lambda rng: rng.normal(size=(1000, 1)),
        lambda rng: rng.normal(size=(1000, 2)) @ rng.normal(size=(2, 200)),
        lambda rng: np.sin(rng.uniform(0, 3, size=(1000, 1)) * np.arange(1, 9)),
        lambda rng: rng.lognormal(0, 2, size=(1000, 3)),
        lambda rng: rng.integers(3, size=(1000, 4)),
        lambda rng: np.c_[np.eye(8)[rng.integers(8, size=1000)], rng.normal(size=1000)],
    ],
)
def test_independent_samples_are_no_near_copies(draw):
    x = torch.tensor(draw(np.random.default_rng(0))).float()
    y = x[:, :1] + torch.randn(1000, 1)
    assert "near copies" not in notes_of_split(x, y, torch.arange(1000))


def test_rows_that_the_mask_leaves_out_are_not_repeats():
    x, y = frames(300, 1, 5)
    trains = (torch.arange(300) < 200)[:, None].expand(-1, 6)
    report = compare((x, y, ~trains), train=(x, y, trains))
    assert report.samples == 100
    assert not any("training" in note for note in report.notes)
    leaky = ~trains | (torch.arange(300) == 7)[:, None]
    assert "1 of the 101 test samples" in str(compare((x, y, leaky), train=(x, y, trains)))
