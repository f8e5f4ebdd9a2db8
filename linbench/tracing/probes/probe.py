"""The probe: a model as a plain function of its inputs, for the checks that must run it again."""

from collections.abc import Callable, Sequence
from contextlib import AbstractContextManager
from dataclasses import dataclass, replace

import torch
from torch import Tensor

from linbench.errors import ProbeError

Inputs = Sequence[Tensor]  # each has a row for every sample


@dataclass(frozen=True)
class Probe:
    """The callback's probe replays a recorded step. Those of `compare` and a board call the model.

    Attributes:
        call: Maps one batch of inputs to predictions. It runs in evaluation mode, makes the same
            random draws each time, and leaves the model as it was.
        batch_size: The most samples in a call.
        whole_batches: Whether every call must have that many.
    """

    call: Callable[[Inputs], Tensor]
    batch_size: int
    whole_batches: bool = False

    def within(self, context: Callable[[], AbstractContextManager]) -> "Probe":
        """The same probe, with each call made inside a new `context()`."""

        def call(inputs: Inputs) -> Tensor:
            with context():
                return self.call(inputs)

        return replace(self, call=call)

    def __call__(self, inputs: Inputs) -> Tensor:
        """The predictions for any number of samples: (samples, outputs), float64, on the CPU."""
        samples, outputs = len(inputs[0]), []
        for start in range(0, samples, self.batch_size):
            end = start + self.batch_size
            # Earlier samples fill up a last batch that must be whole.
            rows = torch.arange(start, end if self.whole_batches else min(end, samples)) % samples
            try:
                with torch.no_grad():
                    found = self.call([values[rows] for values in inputs])
            except ProbeError:
                raise
            except Exception as error:  # the model's own code may refuse in any way
                raise ProbeError("the model fails on inputs that were changed a little") from error
            outputs.append(found.detach().cpu().reshape(len(rows), -1))
        return torch.cat(outputs)[:samples].double()
