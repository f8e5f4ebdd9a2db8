"""Demucs, which separates a waveform into its sources."""

from demucs.demucs import Demucs
from torch.nn import functional

from ecosystem.case import Case, Reading
from ecosystem.common import fields, in_lightning

LENGTH = 64
SOURCES = fields(72, 2, LENGTH)[:, :, None]  # (samples, sources, audio channels, time)


def demucs():
    return Demucs(["voice", "rest"], audio_channels=1, channels=8, depth=2)


def l1(network, batch):
    mixture = batch["sources"].sum(dim=1)
    return functional.l1_loss(network(mixture), batch["sources"])


def read(step):
    sources = step.batch["sources"]
    return [Reading([sources.sum(dim=1)], sources, step.result("network.forward"))]


CASES = [
    Case(
        "Demucs",
        "The step mixes two sources, and the model separates them; L1 loss",
        in_lightning(demucs, l1, sources=SOURCES),
        read,
        LENGTH,
        ["network.forward"],
    )
]
