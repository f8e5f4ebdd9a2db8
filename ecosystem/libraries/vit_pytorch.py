"""Masked image modelling, from vit-pytorch. The model draws the mask and computes the loss."""

from einops import rearrange
from vit_pytorch import ViT
from vit_pytorch.simmim import SimMIM

from ecosystem.case import Case, Reading
from ecosystem.common import fields, in_lightning

ENCODER, HEAD = "network.encoder.transformer.forward", "network.to_pixels.forward"


def simmim():
    encoder = ViT(
        image_size=8, patch_size=4, channels=1, num_classes=1, dim=32, depth=1, heads=2, mlp_dim=32
    )
    return SimMIM(encoder=encoder, masking_ratio=0.5)


def as_image(patches):
    return rearrange(patches, "n (h w) (p q) -> n 1 (h p) (w q)", h=2, p=4)


def read(step):
    """The head is given the tokens of the hidden patches, which tells which those are."""
    patches = step.module.network.to_patch(step.batch["image"])
    (((hidden_tokens,), _, pixels),) = step.calls[HEAD]
    # (samples, patches, hidden patches), with a 1 where the two are the same patch.
    places = (step.result(ENCODER)[:, :, None] == hidden_tokens[:, None]).all(-1).float()
    hidden = places.sum(-1, keepdim=True).expand_as(patches)
    in_patches = patches * (1 - hidden), patches, places @ pixels, hidden
    return [
        Reading([visible], targets, predictions, mask, optional=[mask])
        for visible, targets, predictions, mask in (in_patches, map(as_image, in_patches))
    ]


CASES = [
    # The hidden patches differ between samples, so the predictions span all 64 pixels.
    Case(
        "SimMIM",
        "Half of the patches are hidden after the embedding, and only they count; L1 loss",
        in_lightning(
            simmim, lambda network, batch: network(batch["image"]), image=fields(72, 1, 8, 8)
        ),
        read,
        64,
        [ENCODER, HEAD],
    )
]
