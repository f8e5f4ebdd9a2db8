"""Keep what a baseline needs in order to predict on a grid of another size."""

from typing import NamedTuple

from torch import Tensor

from linbench.baseline import settings
from linbench.baseline.forms.base import Context
from linbench.baseline.maps.linear import LinearMap, ScaledMap
from linbench.baseline.maps.resizing import Resizer, roughness
from linbench.baseline.selection.folds import Fold
from linbench.baseline.selection.trials import Trial, channel_means, raw_bias


class AnyGrid(NamedTuple):
    """A map that works on any grid, with a bias for each channel and its held-out MSE."""

    cellwise: LinearMap
    bias: Tensor
    error: float
    roughness: float | None  # of the training inputs; None where the sites are not a grid

    def resizer(self, error: float, leading: LinearMap) -> Resizer:
        """For a baseline of that held-out MSE, whose weightiest map is `leading`."""
        if isinstance(leading, ScaledMap):
            leading = leading.inner
        return Resizer(
            cellwise=self.cellwise,
            bias=self.bias,
            shortfall=self.error / max(error, 1e-300) - 1,
            periodic=leading.wraps and leading.resized(self.cellwise.source.shape) is None,
            roughness=self.roughness,
            relative=True,
        )


def best_on_any_grid(trials: list[Trial], fold: Fold, context: Context) -> AnyGrid | None:
    """None under a bottleneck or with side inputs, which tie a baseline to one size."""
    shape = context.shapes.inputs
    singles = [trial for trial in trials if len(trial.forms) == 1]
    free = [trial for trial in singles if trial.fits[0].maps[0].resized(shape) is not None]
    if not free or context.has_bottleneck or shape != context.shapes.main:
        return None
    best = min(free, key=lambda trial: trial.error)
    (cellwise,) = best.fits[0].maps
    bias = channel_means(raw_bias(best.fits[0], fold), cellwise.target, fold)
    steps = None
    if any(grid.source.axes == cellwise.source.axes for grid in context.grids):
        inputs = fold.train.thinned(settings.GLANCE).inputs + fold.input_mean
        steps = roughness(cellwise.source, inputs)
    return AnyGrid(cellwise, bias, best.error, steps)
