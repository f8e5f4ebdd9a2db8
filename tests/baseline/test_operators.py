import numpy as np
import pytest
import torch
from scipy.ndimage import gaussian_filter

import linbench
from linbench import LinbenchError
from tests.reference import assert_close, from_moments, pairs

RNG = np.random.default_rng(0)
F = RNG.normal(size=(7, 10))
THIN = RNG.normal(size=(7, 2))
NOISES = {
    "none": ({}, np.zeros((7, 7))),
    "white": ({"noise_std": 0.3}, 0.09 * np.eye(7)),
    "per feature": ({"noise_std": np.arange(1, 8) / 9}, np.diag(np.arange(1, 8) / 9) ** 2),
    "some exact": ({"noise_std": np.arange(7) % 2}, np.diag(np.arange(7.0) % 2)),
    "singular": ({"noise_cov": THIN @ THIN.T}, THIN @ THIN.T),
}


def second_moment(x, affine):
    centred = x - x.mean(0) * affine
    return centred.T @ centred / len(x)


@pytest.mark.parametrize("noise", NOISES)
@pytest.mark.parametrize("task", ["inverse", "forward"])
@pytest.mark.parametrize("affine", [True, False])
@pytest.mark.parametrize(("n", "data_rank"), [(6, None), (80, 4), (2000, None)])
@pytest.mark.parametrize("operator", [F, THIN @ F[:2]], ids=["full", "deficient"])
def test_the_theorems(noise, task, affine, n, data_rank, operator):
    x = pairs(1, n, 10, 1, data_rank)[0]
    options, noise_cov = NOISES[noise]
    signal = second_moment(x, affine)
    observed = operator @ signal @ operator.T + noise_cov
    means = x.mean(0) * affine, operator @ x.mean(0) * affine
    gram, cross, target = signal, operator @ signal, observed
    if task == "inverse":
        gram, cross, target, means = observed, cross.T, signal, means[::-1]
    matrix = from_moments(gram, cross, 3)
    fitted = linbench.fit_operator(x, operator, task=task, rank=3, affine=affine, **options)
    assert_close(fitted.matrix, matrix, 1e-7)
    np.testing.assert_allclose(fitted.bias, means[1] - matrix @ means[0], atol=1e-6)
    risk = np.trace(target - 2 * matrix @ cross.T + matrix @ gram @ matrix.T) / len(target)
    assert fitted.train_mse == pytest.approx(risk, abs=1e-9)


def test_full_rank_data_recovers_the_operator():
    fitted = linbench.fit_operator(pairs(0, 50, 10, 1)[0], F, task="forward", noise_std=1.0)
    assert_close(fitted.matrix, F)


def test_deficient_data_gives_the_operator_on_its_span():
    x = pairs(0, 4, 10, 1)[0]
    fitted = linbench.fit_operator(x, F, task="forward", affine=False)
    assert_close(fitted.matrix, F @ np.linalg.pinv(x) @ x)


def test_full_rank_denoising_is_the_wiener_filter():
    x = pairs(0, 50, 10, 1)[0]
    signal = second_moment(x, affine=False)
    fitted = linbench.fit_operator(x, task="denoise", noise_std=0.5, affine=False)
    assert_close(fitted.matrix, signal @ np.linalg.inv(signal + 0.25 * np.eye(10)))


def test_the_full_rank_inverse_is_fosters_estimator():
    x = pairs(0, 50, 10, 1)[0]
    signal = second_moment(x, affine=True)
    matrix = signal @ F.T @ np.linalg.inv(F @ signal @ F.T + 0.04 * np.eye(7))
    fitted = linbench.fit_operator(x, F, noise_std=0.2)
    assert_close(fitted.matrix, matrix)
    assert_close(fitted.bias, (np.eye(10) - matrix @ F) @ x.mean(0))


def test_callables_of_any_kind_act_like_their_matrix():
    x = RNG.normal(size=(40, 1, 5, 5))
    conv = torch.nn.Conv2d(1, 1, 3, bias=False)
    for operator, basis in [
        (conv, torch.eye(25).reshape(25, 1, 5, 5)),
        (lambda a: gaussian_filter(a.copy(), 1, axes=(2, 3)), np.eye(25).reshape(25, 1, 5, 5)),
    ]:
        matrix = operator(basis).reshape(25, -1).T
        fits = [linbench.fit_operator(x, f, noise_std=0.1, rank=4) for f in (operator, matrix)]
        assert_close(fits[0].matrix, fits[1].matrix, 1e-4)
        assert fits[0].output_shape == (1, 5, 5)


@pytest.mark.parametrize(
    ("operator", "options", "message"),
    [
        (torch.tanh, {}, "not linear"),
        (lambda a: a + 1, {}, "not linear"),
        (lambda a: a - a.mean(0), {}, "mixes the samples"),
        (lambda a: F @ a, {}, "fails on a batch"),
        (F.T, {}, "10 features"),
        (F * np.nan, {}, "NaN"),
        (None, {}, "need one"),
        (F, {"task": "denoise"}, "take none"),
        (F, {"task": "deblur"}, "Choose from"),
        (F, {"rank": 8}, "from 1 to 7"),
        (F, {"noise_std": -1}, "0 or more"),
        (F, {"noise_std": np.eye(7)}, "noise_cov"),
        (F, {"noise_cov": -np.eye(7)}, "semi-definite"),
        (F, {"noise_cov": np.eye(7), "noise_std": 1}, "not both"),
    ],
)
def test_bad_physics_is_refused(operator, options, message):
    with pytest.raises(LinbenchError, match=message):
        linbench.fit_operator(pairs(0, 20, 10, 1)[0], operator, **options)
