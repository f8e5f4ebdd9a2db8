"""The two stages of latent diffusion, from diffusers: a denoiser and an autoencoder."""

import torch
from diffusers import AutoencoderKL, DDPMScheduler, UNet2DModel
from torch.nn import functional

from ecosystem.case import Case, Reading
from ecosystem.common import fields, in_lightning

IMAGES = fields(72, 1, 8, 8)
SMALL = {
    "in_channels": 1,
    "out_channels": 1,
    "block_out_channels": (8, 8),
    "layers_per_block": 1,
    "norm_num_groups": 2,
    "sample_size": 8,
}


def unet():
    network = UNet2DModel(
        down_block_types=("DownBlock2D", "AttnDownBlock2D"),
        up_block_types=("AttnUpBlock2D", "UpBlock2D"),
        **SMALL,
    )
    network.scheduler = DDPMScheduler()
    return network


def predict_noise(network, batch):
    clean = batch["image"]
    noise = torch.randn_like(clean)
    timesteps = torch.randint(network.scheduler.config.num_train_timesteps, (len(clean),))
    noisy = network.scheduler.add_noise(clean, noise, timesteps)
    return functional.mse_loss(network(noisy, timesteps, return_dict=False)[0], noise)


def read_noise(step):
    (((_, noise, timesteps), _, noisy),) = step.calls["network.scheduler.add_noise"]
    return [Reading([noisy, timesteps], noise, step.result("network.forward")[0])]


def autoencoder():
    return AutoencoderKL(
        down_block_types=("DownEncoderBlock2D",) * 2,
        up_block_types=("UpDecoderBlock2D",) * 2,
        latent_channels=1,
        **SMALL,
    )


def rebuild(network, batch):
    posterior = network.encode(batch["image"]).latent_dist
    (rebuilt,) = network.decode(posterior.sample(), return_dict=False)
    return functional.mse_loss(rebuilt, batch["image"]) + 1e-4 * posterior.kl().mean()


def read_rebuilt(step):
    image = step.batch["image"]
    return [Reading([image], image, step.result("network.decode")[0])]


CASES = [
    Case(
        "UNet2DModel",
        "Predicts the noise from a noisy image and its time step",
        in_lightning(unet, predict_noise, image=IMAGES),
        read_noise,
        64,
        ["network.forward", "network.scheduler.add_noise"],
    ),
    Case(
        "AutoencoderKL",
        "Samples a code of 4×4; MSE plus KL",
        in_lightning(autoencoder, rebuild, image=IMAGES),
        read_rebuilt,
        16,
        ["network.decode"],
    ),
]
