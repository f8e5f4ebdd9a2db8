"""What a model factory is told about its task."""

from torch import Tensor


class ModelSpec:
    """The one argument of a model factory. It holds nothing of the held-out splits.

    Attributes:
        input_shape, output_shape: Of one sample.
        rank: The most numbers per sample that the model may pass from input to prediction.
    """

    def __init__(self, inputs: Tensor, targets: Tensor, *, rank: int) -> None:
        self._inputs, self._targets, self.rank = inputs, targets, rank
        self.input_shape, self.output_shape = tuple(inputs.shape[1:]), tuple(targets.shape[1:])

    def training_data(self) -> tuple[Tensor, Tensor]:
        """A copy of the training inputs and targets, to scale or initialise a model with."""
        return self._inputs.clone(), self._targets.clone()
