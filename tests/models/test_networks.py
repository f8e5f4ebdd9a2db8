from functools import partial

import numpy as np
import pytest
import safetensors.torch
import scipy.ndimage
import torch

from linbench.errors import LinbenchError
from linbench.models import ModelSpec, dlinear, fno, patch_transformer, unet
from linbench.models.fields import _FourierLayer

SERIES, FIELDS = ((67, 3), (5, 3)), ((2, 9, 14), (3, 9, 14))
MODELS = [(dlinear, SERIES), (patch_transformer, SERIES), (unet, FIELDS), (fno, FIELDS)]


@pytest.fixture(autouse=True)
def seeded():
    torch.manual_seed(0)


def build(factory, shapes):
    inputs, targets = (torch.randn(6, *shape) for shape in shapes)
    return factory(ModelSpec(inputs, targets, rank=targets[0].numel())).eval(), inputs


@pytest.mark.parametrize(
    ("factory", "shapes"),
    [
        *MODELS,
        *[(factory, ((1, 1), (2, 1))) for factory in (dlinear, patch_transformer)],
        *[(factory, ((1, 1, 3), (1, 1, 3))) for factory in (unet, fno)],
    ],
)
def test_samples_are_predicted_apart_and_the_state_restores_the_model(factory, shapes):
    model, inputs = build(factory, shapes)
    predictions = model(inputs)
    assert predictions.shape[1:] == shapes[1]
    torch.testing.assert_close(model(inputs[2:3]), predictions[2:3], atol=1e-4, rtol=1e-4)
    other, _ = build(factory, shapes)
    other.load_state_dict(safetensors.torch.load(safetensors.torch.save(model.state_dict())))
    assert torch.equal(other(inputs), predictions)


@pytest.mark.parametrize(("factory", "shapes"), MODELS)
def test_a_task_of_another_kind_is_refused(factory, shapes):
    resized = (shapes[0], (*shapes[1][:-1], 4))
    for wrong in (FIELDS if shapes is SERIES else SERIES, ((8,), (8,)), resized):
        with pytest.raises(LinbenchError, match=rf"^{factory.__name__} .* Choose a task such as"):
            build(factory, wrong)


@pytest.mark.parametrize(
    ("factory", "shapes", "affine"),
    [
        *[(factory, shapes, factory is dlinear) for factory, shapes in MODELS],
        *[(partial(factory, linear=True), FIELDS, True) for factory in (unet, fno)],
    ],
)
def test_the_linear_controls_are_affine_and_the_others_are_not(factory, shapes, affine):
    model, inputs = build(factory, shapes)
    model, (a, b) = model.double(), inputs.double().chunk(2)
    error = model(3 * a - 2 * b) - (3 * model(a) - 2 * model(b))
    assert (error.abs().max() < 1e-10) == affine


def test_dlinear_maps_the_moving_average_and_the_rest():
    model, inputs = build(dlinear, SERIES)
    maps = [
        torch.nn.init.normal_(layer.weight).detach().numpy()
        for layer in (model.trend, model.remainder)
    ]
    trend = scipy.ndimage.uniform_filter1d(inputs.numpy(), 25, axis=1, mode="nearest")
    expected = maps[0] @ trend + maps[1] @ (inputs.numpy() - trend)
    np.testing.assert_allclose(model(inputs).detach(), expected, atol=1e-4)


def test_the_transformer_treats_channels_alike_at_any_level_and_reads_every_step():
    model, inputs = build(patch_transformer, SERIES)
    moved = model((10 * inputs + 50).flip(2))
    torch.testing.assert_close(moved, (10 * model(inputs) + 50).flip(2), atol=1e-3, rtol=0)
    for step in range(66):  # a swap leaves the window's mean and spread as they were
        swapped = inputs.clone()
        swapped[:, [step, step + 1]] = inputs[:, [step + 1, step]]
        assert (model(swapped) - model(inputs)).abs().max() > 1e-3


@pytest.mark.parametrize("factory", [unet, fno])
def test_the_units_of_a_field_make_no_difference(factory):
    inputs, targets = (torch.randn(6, *shape) for shape in FIELDS)

    def predict(inputs, targets):
        torch.manual_seed(1)
        return factory(ModelSpec(inputs, targets, rank=252))(inputs)

    rescaled = predict(1e3 * inputs + 300, 1e-3 * targets)
    torch.testing.assert_close(1e3 * rescaled, predict(inputs, targets), atol=1e-4, rtol=0)


def test_a_fourier_layer_gives_the_same_function_on_a_finer_grid():
    def wave(size, frequency):
        axis = torch.arange(size) * 2 * torch.pi / size
        return torch.sin(frequency * axis - 2 * axis[:, None]).expand(1, 2, -1, -1)

    layer = _FourierLayer(2, 3, 3, linear=True)
    torch.testing.assert_close(layer(wave(24, 1))[..., ::2, ::2], layer(wave(12, 1)))
    assert not torch.allclose(layer(wave(12, 1)), layer.pointwise(wave(12, 1)), atol=0.01)
    torch.testing.assert_close(layer(wave(12, 4)), layer.pointwise(wave(12, 4)))
    assert build(fno, FIELDS)[0](torch.randn(1, 2, 18, 28)).shape == (1, 3, 18, 28)


@pytest.mark.parametrize("autocast", [False, True])
def test_the_fno_runs_in_bfloat16(autocast):
    torch.manual_seed(0)
    fields = torch.randn(4, 1, 16, 16)
    network = fno(ModelSpec(fields, fields, rank=256))
    expected = network(fields)
    with torch.autocast("cpu", torch.bfloat16, enabled=autocast):
        found = network(fields) if autocast else network.bfloat16()(fields.bfloat16())
    assert (found - expected).norm() < 0.05 * expected.norm()
