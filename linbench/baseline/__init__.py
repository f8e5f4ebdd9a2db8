"""The linear maps, and the choice among them. Other folders import only these names.

`fitter.py` is the way in. Nothing here knows of Lightning.
"""

from linbench.baseline.baselines import Baselines
from linbench.baseline.core.chunks import chunks
from linbench.baseline.core.hashing import among, fingerprints, pair_hashes
from linbench.baseline.core.samples import (
    EPS32,
    EPS64,
    Samples,
    all_finite,
    as_pair,
    as_samples,
    check_finite,
    check_rank,
    masked,
)
from linbench.baseline.core.shapes import Shapes, same_layout
from linbench.baseline.exact.operators import fit_operator
from linbench.baseline.exact.solver import Ridge, memory_needed
from linbench.baseline.exact.streaming import Moments
from linbench.baseline.fitter import BaselineFitter
from linbench.baseline.fitting import fit
from linbench.baseline.maps.model import DENSE, LinearBaseline, first_rank_within
from linbench.baseline.maps.resizing import Resized
from linbench.baseline.options import FitOptions, FormName
from linbench.baseline.serialization import baselines_to_bytes, from_state, load, load_baselines

__all__ = [
    "DENSE",
    "EPS32",
    "EPS64",
    "BaselineFitter",
    "Baselines",
    "FitOptions",
    "FormName",
    "LinearBaseline",
    "Moments",
    "Resized",
    "Ridge",
    "Samples",
    "Shapes",
    "all_finite",
    "among",
    "as_pair",
    "as_samples",
    "baselines_to_bytes",
    "check_finite",
    "check_rank",
    "chunks",
    "fingerprints",
    "first_rank_within",
    "fit",
    "fit_operator",
    "from_state",
    "load",
    "load_baselines",
    "masked",
    "memory_needed",
    "pair_hashes",
    "same_layout",
]
