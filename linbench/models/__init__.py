"""The paper's reference networks, each made by a factory that takes a `ModelSpec`."""

from linbench.models.dense import affine, linear, mlp
from linbench.models.shallow_water import swe_mlp
from linbench.models.spec import ModelSpec

__all__ = ["ModelSpec", "affine", "linear", "mlp", "swe_mlp"]
