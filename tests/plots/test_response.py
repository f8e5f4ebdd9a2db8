"""The picture of a baseline's gains shows only the modes that the inputs hold."""

import numpy as np
import pytest

import linbench
from linbench import LinbenchError, plots

SIDE = 16
DOWN, ACROSS = np.meshgrid(np.fft.fftfreq(SIDE, 1 / SIDE), np.arange(SIDE // 2 + 1), indexing="ij")
HELD = DOWN**2 + ACROSS**2 <= 25


@pytest.fixture(scope="module")
def fitted():
    """The baseline, inputs that hold next to nothing outside a disc of modes, and true gains."""
    rng = np.random.default_rng(0)
    modes = np.fft.rfft2(rng.normal(size=(80, 1, SIDE, SIDE)))
    gains = np.fft.rfft2(rng.normal(size=(SIDE, SIDE))) / SIDE
    baseline = linbench.fit(np.fft.irfft2(modes), np.fft.irfft2(modes * gains), form="auto")
    assert baseline.form == "one gain per Fourier mode"
    smooth = np.fft.irfft2(modes * np.where(HELD, 1, 1e-3))
    return (
        baseline,
        smooth - smooth.mean(axis=0) + baseline.input_mean.view(SIDE, SIDE).numpy(),
        gains,
    )


def test_modes_without_energy_are_greyed_out(fitted):
    baseline, inputs, gains = fitted
    figure = plots.response(baseline, inputs)
    drawn = np.fft.ifftshift(figure.axes[0].collections[0].get_array().filled(np.nan), 0)
    np.testing.assert_array_equal(np.isfinite(drawn), HELD)
    np.testing.assert_allclose(drawn[HELD], np.abs(gains[HELD]), atol=1e-4)
    assert "under 0.01% of the inputs' variance" in figure.get_supxlabel()
    assert baseline.picture().values.all()  # the baseline is left as it was


def test_without_inputs_every_gain_is_drawn(fitted):
    figure = plots.response(fitted[0])
    assert figure.axes[0].collections[0].get_array().count() == HELD.size
    assert not figure.get_supxlabel()


def test_inputs_of_another_size_are_refused(fitted):
    with pytest.raises(LinbenchError, match="Pass a batch of its inputs"):
        plots.response(fitted[0], np.ones((3, 5)))
