"""The reference networks, each made by a factory that takes a `ModelSpec`."""

from linbench.models.dense import affine, linear, mlp
from linbench.models.fields import fno, unet
from linbench.models.forecasters import dlinear, patch_transformer
from linbench.models.shallow_water import swe_mlp
from linbench.models.spec import ModelSpec

__all__ = [
    "ModelSpec",
    "affine",
    "dlinear",
    "fno",
    "linear",
    "mlp",
    "patch_transformer",
    "swe_mlp",
    "unet",
]
