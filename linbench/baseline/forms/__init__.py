"""The forms of the baseline, a file for each. `base.py` holds the contract that they share."""

from linbench.baseline.forms.base import Form
from linbench.baseline.forms.convolution import Convolution
from linbench.baseline.forms.dense import Dense
from linbench.baseline.forms.filter import Filter
from linbench.baseline.forms.forecast import Forecast
from linbench.baseline.forms.known import KnownOperator
from linbench.baseline.forms.modes import Modes
from linbench.baseline.forms.neighbours import Neighbours
from linbench.baseline.forms.persistence import Identity, Mean, Persistence
from linbench.baseline.forms.separable import Separable
from linbench.baseline.forms.shared import Shared
from linbench.baseline.forms.sitewise import Sitewise

# From the simplest up: of two forms that do equally well, the earlier is kept.
FORMS: tuple[type[Form], ...] = (
    Mean,
    Identity,
    Persistence,
    KnownOperator,
    Forecast,
    Shared,
    Convolution,
    Filter,
    Sitewise,
    Separable,
    Neighbours,
    Modes,
    Dense,
)
