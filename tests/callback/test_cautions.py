"""A report says so when a simpler linear map does better than its baseline."""

import pytest
import torch

from linbench import compare, fit


def noisy_pairs(samples, directions, *, noise=1.0):
    """Training and test pairs of 50 features, whose targets depend on so many directions."""
    generator = torch.Generator().manual_seed(0)

    def draw(*shape):
        return torch.randn(*shape, generator=generator, dtype=torch.float64)

    inputs = draw(samples + 2000, 50)
    targets = inputs @ draw(50, directions) @ draw(directions, 50) / 7 + noise * draw(*inputs.shape)
    return (inputs[:samples], targets[:samples]), (inputs[samples:], targets[samples:])


@pytest.mark.parametrize("noise", [0.1, 1.0])
def test_spare_directions_that_fit_noise(noise):
    train, test = noisy_pairs(200, 3, noise=noise)
    report = compare(fit(*train, rank=3), train, test, rank=20, form="dense")
    assert (report.interval[1] < 0, report.verdict) == (True, "ties")  # the model is itself linear
    (note,) = report.notes
    narrow = fit(*train, rank=3, ridge=report.ridge)
    mse = (narrow(test[0]) - test[1]).square().mean()
    assert f"a linear map of rank 3 (MSE {mse:.4e}) beats the baseline" in note
    assert note in str(report)
    chosen = compare(fit(*train, rank=3), train, test, rank=20)
    assert (chosen.gap > -0.01, chosen.notes, chosen.rank) == (True, (), 20)
    assert "cut to rank 3" in chosen.form


def test_the_training_mean():
    train, test = noisy_pairs(60, 0)
    report = compare(fit(*train, rank=1), train, test, ridge=0.0)
    assert "the training mean" in report.notes[0]


def test_the_input_itself_counts_only_at_full_rank():
    train, test = ((clean + 0.1 * noise, clean) for clean, noise in noisy_pairs(20, 0))
    full = compare(torch.nn.Identity(), train, test, rank=50, form="dense")
    assert "the input itself" in full.notes[0]
    assert compare(fit(*train, rank=5), train, test, form="dense").notes == ()


@pytest.mark.parametrize(("samples", "rank"), [(200, 3), (20_000, 20)])
def test_a_sound_baseline_gets_no_caution(samples, rank):
    train, test = noisy_pairs(samples, 3)
    assert compare(fit(*train, rank=3), train, test, rank=rank).notes == ()
