"""Whether a factory's model knows something that it did not learn in the runner's epochs."""

import sys
from collections.abc import Callable
from types import FrameType
from typing import Any, NamedTuple

import torch
from torch import Tensor, nn

from linbench.baseline import LinearBaseline
from linbench.data.base import Split
from linbench.leaderboard.running.predicting import call
from linbench.leaderboard.running.splits import TaskData
from linbench.metrics.errors import sample_errors
from linbench.models import ModelSpec

# By package: the functions that read stored numbers.
_READERS = {
    "torch": {"load"},
    "safetensors": {"load", "load_file"},
    "numpy": {"load", "loadtxt", "genfromtxt"},
    "scipy": {"loadmat"},
    "joblib": {"load"},
    "h5py": {"make_fid"},
}
# By package: the functions that train by gradients.
_TRAINERS = {
    "torch": {"Tensor.backward", "backward", "grad", "grad_impl", "grad_and_value_impl"},
    "sklearn": {"BaseMultilayerPerceptron._backprop"},
    "scipy": {"minimize", "least_squares"},
}
_VALIDATED = 512  # samples on which a fresh model is set against the baseline
_SAMPLES = 64  # in one call of the model
_SHUFFLES = 50  # random weights are the best of so many orders only by rare luck
_CLEARLY = 0.8  # one error is clearly lower than another below this share of it
_VALUES_CHECKED = 4096  # of a tensor, to tell whether its values are varied


class Built(NamedTuple):
    model: Any
    loaded: bool  # the factory read stored numbers
    saw_data: bool  # the factory asked for the training data
    took_gradients: bool


def build(factory: Callable[[ModelSpec], Any], spec: ModelSpec) -> Built:
    """Call the factory once, and note what it calls."""
    called: set[tuple[str, str]] = set()

    def note(frame: FrameType, event: str, argument: Any) -> None:
        if event == "call":
            called.add((str(frame.f_globals.get("__name__")), frame.f_code.co_qualname))

    # Unlike a profile function, a trace function that returns None costs nothing inside a call.
    earlier = sys.gettrace()
    sys.settrace(note)
    try:
        model = factory(spec)
    finally:
        sys.settrace(earlier)
    names = {name for _, name in called}

    def called_any(functions: dict[str, set[str]]) -> bool:
        return any(name in functions.get(module.partition(".")[0], ()) for module, name in called)

    read = called_any(_READERS) or ("linbench.baseline.serialization", "from_state") in called
    # With both, the factory may only have copied one of its own modules into another.
    restored = "Module.load_state_dict" in names and "Module.state_dict" not in names
    return Built(model, read or restored, "ModelSpec.training_data" in names, called_any(_TRAINERS))


def outside_weights(built: Built, train: Split) -> str | None:
    """The evidence that a factory brought trained weights, as a sentence; or None."""
    if built.loaded:
        return "Its factory loads stored weights or arrays."
    if not built.saw_data and _already_skilled(built.model, train):
        return "Its weights already fit the task before any training."
    return None


def factory_training(built: Built, data: TaskData, baseline: LinearBaseline) -> str | None:
    """The evidence that a factory trained its model, or None. A linear start is no training."""
    if not built.saw_data:
        return None
    if built.took_gradients:
        return "Its factory takes gradients on the training data."
    name = "val" if "val" in data.splits and data.has_training_size("val") else "train"
    step = max(len(data.splits[name].inputs) // _VALIDATED, 1)
    inputs, targets = (side[::step][:_VALIDATED] for side in data.splits[name])
    batches = zip(inputs.split(_SAMPLES), targets.split(_SAMPLES), strict=True)
    predictions = torch.cat([call(built.model, batch, wanted.shape) for batch, wanted in batches])
    own, linear = (sample_errors(each, targets).mean() for each in (predictions, baseline(inputs)))
    if own < _CLEARLY * linear:
        return "Its factory hands over a model that is already clearly better than the baseline."
    return None


def _already_skilled(model: nn.Module, train: Split) -> bool:
    """Whether the model beats the mean, and does clearly worse whenever its weights are shuffled.

    Random weights do as well in any order. Trained ones do not.
    """
    step = max(len(train.inputs) // _SAMPLES, 1)
    inputs, targets = (side[::step][:_SAMPLES] for side in train)

    def error() -> float:
        return float((call(model, inputs, targets.shape).double() - targets).square().mean())

    own = error()
    if not own < float(targets.double().var(dim=0, correction=0).mean()):
        return False
    weights = [held for held in (*model.parameters(), *model.buffers()) if _varied(held)]
    originals, generator = [held.data for held in weights], torch.Generator().manual_seed(0)
    try:
        for _ in range(_SHUFFLES):
            for held, values in zip(weights, originals, strict=True):
                order = torch.randperm(values.numel(), generator=generator)
                held.data = values.flatten()[order].view(values.shape)
            if _CLEARLY * error() <= own:
                return False
    finally:
        for held, values in zip(weights, originals, strict=True):
            held.data = values
    return True


def _varied(values: Tensor) -> bool:
    """Whether most values differ, unlike those of a constant, an identity or a symmetric filter."""
    if not values.is_floating_point() or values.layout != torch.strided:
        return False
    some = values.detach().flatten()[:_VALUES_CHECKED]
    return len(some.unique()) > max(len(some) / 2, 1)
