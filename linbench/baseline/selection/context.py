"""Work out what the forms may know of a task."""

from linbench.baseline import settings
from linbench.baseline.core import readings
from linbench.baseline.core.chunks import mean_squares, spaced
from linbench.baseline.core.pairs import Pairs
from linbench.baseline.core.windows import find_windows
from linbench.baseline.forms.base import Context
from linbench.baseline.options import FitOptions
from linbench.baseline.selection.folds import HoldOut


def context_of(train: Pairs, hold_out: HoldOut, rank: int, options: FitOptions) -> Context:
    shapes = train.shapes
    time_axis = None if hold_out.timeline is None else hold_out.timeline.axis
    glance = max(settings.GLANCE // shapes.input_size, settings.ENOUGH_SAMPLES)
    some = train[spaced(len(train), glance)]

    windows, caution = find_windows(some, time_axis), 0.0
    if time_axis is not None and any(window.continues for window in windows):
        caution = settings.CAUTION / max(hold_out.horizons, 1) ** 0.5

    variances = mean_squares(some.inputs - some.inputs.mean(dim=0))
    varying = variances[variances > 0]
    unlike_units = len(varying) > 0 and varying.max() > settings.UNLIKE_UNITS * varying.min()

    return Context(
        shapes=shapes,
        samples=len(train),
        rank=min(rank, shapes.max_rank),
        max_elements=options.max_elements,
        quick=False,
        # A forecast's steps do not lie on its input's, so there a step is no site.
        grids=[it for it in readings.grids(shapes) if time_axis not in it.source.axes],
        sites=[it for it in readings.common_sites(shapes) if time_axis not in it.source.axes],
        windows=windows,
        unlike_units=bool(unlike_units),
        affine=options.affine,
        caution=caution,
        physics=options.physics,
    )
