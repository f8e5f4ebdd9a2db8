"""A variational autoencoder from pythae. The model computes its own loss."""

from pythae.models import BetaVAE, BetaVAEConfig

from ecosystem.case import Case, Reading
from ecosystem.common import fields, in_lightning

LATENT = 4


def beta_vae():
    return BetaVAE(BetaVAEConfig(input_dim=(1, 8, 8), latent_dim=LATENT, beta=2.0))


def read(step):
    images = step.batch["data"]
    return [Reading([images], images, step.result("network.forward").recon_x)]


CASES = [
    Case(
        "BetaVAE",
        "A latent size of 4; summed squared error plus KL",
        in_lightning(
            beta_vae, lambda network, batch: network(batch).loss, data=fields(72, 1, 8, 8).sigmoid()
        ),
        read,
        LATENT,
        ["network.forward"],
    )
]
