"""What the callback prints and warns of."""

import warnings
from dataclasses import dataclass, field

from linbench.errors import LinbenchError

NO_BASELINE = (
    "There is no baseline yet, so there is no gap. Fit with this callback first, pass the "
    "ckpt_path of such a fit, or pass baseline=linbench.fit(inputs, targets, ridge='auto')."
)
NONE_IN_CHECKPOINT = (
    "The checkpoint gave no baseline, so there is no gap. It may hold weights only, or come from a "
    "fit without this callback. Pass baseline=linbench.fit(inputs, targets, ridge='auto')."
)
WHICH_FIT = (
    "Caution: this callback has served several fits, and cannot tell which one made these weights. "
    "It used its latest baseline. Pass a ckpt_path, or use one callback for each fit."
)
WEIGHTS_MOVED = (
    "Caution: the weights changed after this validation, by weight averaging or further training. "
    "Call trainer.validate or trainer.test for the gap of the final weights."
)


def cause(error: Exception) -> str:
    return str(error) if isinstance(error, LinbenchError) else repr(error)


@dataclass
class Console:
    prefix: str
    verbose: bool
    leads: bool = True  # only the first process prints
    warned: set[str] = field(default_factory=set)

    def say(self, text: str) -> None:
        if self.verbose and self.leads:
            print(f"\n{self.prefix}: {text}", flush=True)

    def warn(self, text: str) -> None:
        """Once for each text."""
        if text not in self.warned:
            self.warned.add(text)
            warnings.warn(f"linbench: {text}", stacklevel=2)
