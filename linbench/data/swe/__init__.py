"""The rotating shallow-water equations: a solver, and the dataset made with it."""

from linbench.data.swe.datamodule import ShallowWaterDataModule
from linbench.data.swe.solver import simulate

__all__ = ["ShallowWaterDataModule", "simulate"]
