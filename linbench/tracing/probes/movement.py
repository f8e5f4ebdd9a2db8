"""Change some of a model's inputs, and see which of its predictions move.

    x, y = batch
    prediction = self.causal_net(x)
    loss = mse_loss(prediction, y)

Here a change to the last step of `x` moves the last step of `prediction`, and nothing else.
"""

from collections.abc import Callable, Sequence

import torch
from torch import Tensor

from linbench.errors import ProbeError

# Runs the model's part of one batch. It takes the inputs in their recorded shapes.
Run = Callable[[Sequence[Tensor]], Tensor]

_ROUNDING = 32 * torch.finfo(torch.float32).eps  # of a prediction, after many layers
_LEAKAGE = 1e-4  # of the largest movement. An FFT spreads rounding of up to this size everywhere


class Movement:
    """Compares predictions for changed inputs with those for the recorded ones.

    Args:
        unchanged: The predictions for `inputs`, on the CPU, if they are known already.
    """

    def __init__(self, run: Run, inputs: Sequence[Tensor], unchanged: Tensor | None = None) -> None:
        self.inputs = [
            own.nan_to_num(0, 0, 0) if own.is_floating_point() else own for own in inputs
        ]
        self._run = run
        self._unchanged = self._predictions(self.inputs) if unchanged is None else unchanged

    def __call__(self, changed: dict[int, Tensor], samples: int) -> Tensor:
        """Which predictions move, as (samples, outputs) booleans on the CPU. NaN is a movement.

        Args:
            changed: New values for some of the inputs, by their position.
        """
        inputs = [changed.get(at, own).reshape(own.shape) for at, own in enumerate(self.inputs)]
        predictions = self._predictions(inputs)
        rounding = max(_ROUNDING, 2 * torch.finfo(predictions.dtype).eps)
        before, after = (
            own.reshape(samples, -1).double() for own in (self._unchanged, predictions)
        )
        distance = (after - before).abs().nan_to_num(0, 0, 0)
        size = torch.maximum(before.abs(), after.abs()).nan_to_num(0, 0, 0).amax(1, keepdim=True)
        tolerance = torch.maximum(rounding * size, _LEAKAGE * distance.amax(1, keepdim=True))
        return (distance > tolerance) | (before.isfinite() != after.isfinite())

    def _predictions(self, inputs: Sequence[Tensor]) -> Tensor:
        try:
            with torch.no_grad():
                found = self._run(inputs).detach().cpu()
        except ProbeError:
            raise
        except Exception as error:  # the model's own kernels run here, and may refuse in any way
            raise ProbeError("the model fails on inputs that were changed") from error
        return torch.view_as_real(found.resolve_conj()) if found.is_complex() else found


def enlarged(values: Tensor, chosen: Tensor) -> Tensor:
    """With the chosen elements two to three times as far from zero, each by its own factor.

    They keep their signs, so that a logarithm or a root still works. Whole numbers and booleans,
    which may be indices, instead take the values of the next row.
    """
    chosen = chosen.to(values.device)
    if not (values.is_floating_point() or values.is_complex()):
        return torch.where(chosen, values.roll(1, 0), values)
    generator = torch.Generator().manual_seed(0)
    factors = (0.5 + torch.rand(values.shape, generator=generator) / 2).to(values.device)
    typical = values.abs().float().square().mean().sqrt()
    away = torch.where(values == 0, 1, values.sgn()) * torch.where(typical > 0, typical, 1)
    return torch.where(chosen, values + (factors * (values + away)).to(values.dtype), values)
