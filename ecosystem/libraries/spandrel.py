"""Networks for image restoration, from spandrel."""

import torch
from spandrel.architectures.Compact import Compact
from spandrel.architectures.NAFNet import NAFNet
from torch.nn import functional

from ecosystem.case import Case
from ecosystem.common import fields, in_lightning, read_keys

CLEAN = fields(72, 1, 8, 8).sigmoid()
NOISY = CLEAN + 0.1 * fields(72, 64, seed=1).view_as(CLEAN)


def nafnet():
    return NAFNet(img_channel=1, width=4, enc_blk_nums=[1], dec_blk_nums=[1])


def negative_psnr(network, batch):
    """The loss of the NAFNet paper."""
    errors = (network(batch["degraded"]) - batch["clean"]).square().mean(dim=(1, 2, 3))
    return 10 * torch.log10(errors + 1e-8).mean()


def compact():
    return Compact(num_in_ch=1, num_out_ch=1, num_feat=8, num_conv=2, upscale=2)


def l1(network, batch):
    return functional.l1_loss(network(batch["degraded"]), batch["clean"])


SPY, READ = ["network.forward"], read_keys(["degraded"], "clean")
CASES = [
    Case(
        "NAFNet",
        "Denoising; PSNR loss",
        in_lightning(nafnet, negative_psnr, degraded=NOISY, clean=CLEAN),
        READ,
        64,
        SPY,
    ),
    Case(
        "Compact",
        "Super-resolution from 4×4 to 8×8; L1 loss",
        in_lightning(compact, l1, degraded=functional.avg_pool2d(NOISY, 2), clean=CLEAN),
        READ,
        16,
        SPY,
    ),
]
