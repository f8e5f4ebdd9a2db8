"""MONAI's networks, losses and dictionary datasets, in a LightningModule."""

import torch
from monai.data import DataLoader, Dataset
from monai.inferers import sliding_window_inference
from monai.losses import SSIMLoss
from monai.networks import nets
from monai.transforms import EnsureTyped
from torch.nn import functional

from ecosystem.case import Case, Reading
from ecosystem.common import System, fields, fit, read_keys, response

SIDE = 8
IMAGES = fields(72, 1, SIDE, SIDE).sigmoid()
PAIRS = [{"image": x, "label": y} for x, y in zip(IMAGES, response(IMAGES), strict=True)]
ONE_CHANNEL = {"spatial_dims": 2, "out_channels": 1, "channels": (4, 8)}


def trainer(network, loss, validate=None):
    def train(callbacks):
        as_meta_tensors = EnsureTyped(["image", "label"])
        training, validation = (Dataset(part, as_meta_tensors) for part in (PAIRS[:48], PAIRS[48:]))
        data = (
            DataLoader(training, batch_size=16, shuffle=True),
            DataLoader(validation, batch_size=16),
        )
        fit(System(network(), loss, validate), data, callbacks)

    return train


def unet():
    return nets.UNet(in_channels=1, strides=(2,), **ONE_CHANNEL)


def mse(network, batch):
    return functional.mse_loss(network(batch["image"]), batch["label"])


def ssim(network, batch):
    return SSIMLoss(2, win_size=3)(network(batch["image"]), batch["label"])


def by_windows(network, batch):
    joined = sliding_window_inference(batch["image"], (4, 4), 8, network, overlap=0.5)
    return functional.l1_loss(joined, batch["label"])


def read_windows(step):
    image, network = step.batch["image"], step.module.network
    if step.module.training:
        return read_keys(["image"], "label")(step)
    joined = sliding_window_inference(image, (4, 4), 8, network, overlap=0.5)
    return [Reading([image], step.batch["label"], joined)]


def elbo(network, batch):
    rebuilt, mean, log_variance, _ = network(batch["image"])
    divergence = -0.5 * torch.sum(1 + log_variance - mean**2 - log_variance.exp())
    return functional.binary_cross_entropy(rebuilt, batch["image"], reduction="sum") + divergence


def read_vae(step):
    image = step.batch["image"]
    return [Reading([image], image, step.result("network.forward")[0])]


def vae():
    return nets.VarAutoEncoder(
        in_shape=(1, SIDE, SIDE), latent_size=5, strides=(1, 2), **ONE_CHANNEL
    )


def autoencoder():
    return nets.AutoEncoder(2, 1, 1, channels=(4, 3), strides=(2, 2), norm=None)


SPY, READ = ["network.forward"], read_keys(["image"], "label")
CASES = [
    Case("AutoEncoder", "Its code is 3 channels of 2×2", trainer(autoencoder, mse), READ, 12, SPY),
    Case(
        "VarAutoEncoder",
        "A latent size of 5; cross-entropy plus KL",
        trainer(vae, elbo),
        read_vae,
        5,
        SPY,
    ),
    Case("UNet-SSIM", "SSIM loss", trainer(unet, ssim), READ, SIDE**2, SPY),
    Case(
        "UNet-windows",
        "Validation by sliding windows",
        trainer(unet, mse, by_windows),
        read_windows,
        SIDE**2,
        SPY,
    ),
]
