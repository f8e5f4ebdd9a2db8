"""What the gallery draws, read back from its axes."""

import base64
import io

import numpy as np
import pytest
import torch
from PIL import Image

from linbench import LinbenchError, plots
from linbench.plots.rows import Sample
from linbench.plots.samples import gallery_of

RNG = np.random.default_rng(0)


def titled(figure, title):
    return [axes for axes in figure.get_axes() if axes.get_title() == title]


def test_both_errors_share_a_scale_with_a_colour_bar():
    truth = RNG.normal(size=(1, 1, 8, 8))
    truth[0, 0, 0, :2] = -5, 5
    figure = plots.gallery(2 * truth, truth, {"near": truth + 0.01, "far": truth - 0.2})
    near, far = (titled(figure, f"{name} − truth")[0].images[0] for name in ("near", "far"))
    assert near.get_clim() == far.get_clim() == pytest.approx((-0.2, 0.2))
    np.testing.assert_allclose(near.get_array(), 0.01)
    assert far.colorbar.ax.get_ylabel().startswith("up to 2% of")
    for name in ("truth", "near", "far"):
        assert titled(figure, name)[0].images[0].get_clim() == pytest.approx((-5.2, 5.01))


def test_of_many_channels_those_with_the_largest_errors_are_drawn():
    truth = RNG.normal(size=(1, 12, 12, 5))
    figure = plots.gallery(truth, truth, {"model": truth + np.array([3, 0, 1, 0.1, 2])})
    names = [axes.get_ylabel() for axes in figure.get_axes() if axes.get_ylabel()]
    assert names == ["channel 0", "channel 2", "channel 4"]
    assert "5 channels" in figure.get_supxlabel()
    assert not titled(figure, "input")  # it is the truth


def test_a_forecast_goes_on_from_its_past_and_leaves_out_what_is_masked():
    series = np.arange(20.0)[:, None] * [1, -1, 2]
    past, future = series[:14], series[14:]
    sample = Sample("", past, future, {"model": future + 1}, counted=future != 15)
    figure = gallery_of([sample], time_axis=0)
    given, truth, _ = titled(figure, "truth and predictions")[0].lines
    np.testing.assert_array_equal(given.get_xydata()[-1], [0, 13])
    np.testing.assert_array_equal(truth.get_xydata()[:3], [[1, 14], [2, np.nan], [3, 16]])
    error = titled(figure, "prediction − truth")[0].lines[-1]
    np.testing.assert_array_equal(error.get_ydata(), [1, np.nan, 1, 1, 1, 1])


@pytest.mark.parametrize(
    ("given", "target"),
    [
        ((5,), ()),
        ((4,), (3, 8, 8)),
        ((8, 8, 3), (50,)),
        ((2, 60), (1, 6, 6)),
        ((2, 4, 6, 6), (2, 4, 6, 6)),
    ],
)
def test_any_shapes_are_drawn_even_with_a_broken_prediction(given, target):
    inputs, targets = torch.rand(1, *given), torch.rand(1, *target)
    flat = targets.reshape(1, -1).bfloat16().requires_grad_()
    figure = plots.gallery(inputs, targets, {"$ok^^$": flat, "broken": targets * np.nan})
    assert len(np.unique(plots.pixels(figure)[..., 0])) > 20
    stored = base64.b64decode(plots.thumbnails(inputs, targets, [targets, targets + 1]))
    width, height = Image.open(io.BytesIO(stored)).size
    assert width + 1 == 6 * (height + 1)


def test_no_samples_are_refused():
    with pytest.raises(LinbenchError, match="no samples"):
        plots.gallery(np.empty((0, 3)), np.empty((0, 3)), {})
