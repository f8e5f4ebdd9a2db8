"""deepinv's physics, models and losses, in a LightningModule. Each step takes new measurements."""

import deepinv
from torch import nn

from ecosystem.case import Case, Reading
from ecosystem.common import System, fields, fit, loaders

SHAPE = (1, 8, 8)
PIXELS = 64


class Experiment(nn.Module):
    def __init__(self, physics, model):
        super().__init__()
        self.physics, self.model = physics, model


def supervised(experiment, batch):
    measured = experiment.physics(batch["x"])
    restored = experiment.model(measured, experiment.physics)
    return deepinv.loss.SupLoss()(x_net=restored, x=batch["x"]).mean()


def read(step):
    """A linear map may start from the measurements or from their back-projection."""
    ((measured, physics), _, restored), *_ = step.calls["network.model.forward"]
    views = measured, physics.A_adjoint(measured)
    return [Reading([view], step.batch["x"], restored) for view in views]


def case(name, about, physics, model, rank):
    def train(callbacks):
        experiment = Experiment(physics(noise_model=deepinv.physics.GaussianNoise(0.1)), model())
        fit(System(experiment, supervised), loaders(x=fields(72, *SHAPE)), callbacks)

    return Case(name, about, train, read, rank, ["network.model.forward"])


def dncnn():
    return deepinv.models.DnCNN(1, 1, depth=3, nf=8, pretrained=None)


def unrolled():
    return deepinv.unfolded.unfolded_builder(
        "PGD",
        params_algo={"stepsize": 1.0, "g_param": 0.05},
        trainable_params=["stepsize"],
        data_fidelity=deepinv.optim.L2(),
        prior=deepinv.optim.PnP(dncnn()),
        max_iter=2,
    )


def blur(**options):
    return deepinv.physics.BlurFFT(SHAPE, fields(1, 1, 3, 3).abs() / 9, **options)


CASES = [
    case(
        "DnCNN",
        "Denoising",
        deepinv.physics.Denoising,
        lambda: deepinv.models.ArtifactRemoval(dncnn()),
        PIXELS,
    ),
    case(
        "UNet",
        "Compressed sensing from 12 measurements",
        lambda **options: deepinv.physics.CompressedSensing(12, SHAPE, **options),
        lambda: deepinv.models.ArtifactRemoval(deepinv.models.UNet(1, 1, scales=2)),
        12,
    ),
    case(
        "Unrolled", "Deblurring by two steps of proximal gradient descent", blur, unrolled, PIXELS
    ),
]
