"""One interface to each kind of model that `compare` takes.

Those are a module, a function, an estimator with `predict`, and an array of predictions.
"""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np
import torch
from torch import Tensor, nn
from typing_extensions import override

from linbench.axis_labels import check_feature_order, check_sample_order
from linbench.baseline import as_samples
from linbench.comparison import sandbox
from linbench.comparison.groups import shuffles
from linbench.comparison.observation import Observation
from linbench.comparison.predictor import Predictor, check_shape, prediction_in, probed_by_calling
from linbench.comparison.user_pair import UserPair, parts_of, with_parts
from linbench.errors import LinbenchError, ProbeError
from linbench.tracing.inputs.features import real
from linbench.tracing.nested import swapped
from linbench.tracing.probes.movement import Movement
from linbench.tracing.probes.samples import crosses
from linbench.tracing.rank import Predict
from linbench.tracing.remedies import brief

_INDEPENDENCE_UNCHECKED = (
    "Caution: the model failed or gave other predictions when it was run again, so linbench could "
    "not check that each prediction rests on its own sample alone."
)


def adapt(model: Any, predict: Predict | None, test: Any, targets: Any) -> "ModelAdapter":
    """The adapter for this kind of model.

    Args:
        test: The test split, as the user gave it.
        targets: Its targets, if they are one array. Labelled predictions must be in their order.
    """
    if isinstance(model, nn.Module):
        return _Module(model, predict)
    if not isinstance(model, type) and (predict or callable(model) or hasattr(model, "predict")):
        return _Function(model, predict, test, targets)
    if hasattr(model, "__array__") or isinstance(model, list):
        return _Predictions(model, test, targets)
    raise LinbenchError(
        f"The model is {model!r:.60}. Pass an nn.Module, a function, an estimator with predict, "
        "or an array of predictions for the test samples."
    )


class ModelAdapter:
    """The model's side of a comparison. By default nothing is known of it, so its rank is full."""

    def __init__(self) -> None:
        self.module = nn.Module()  # whose device's random generator must be kept

    def observe(self, given: UserPair, *, measure_rank: bool = False) -> Observation:
        """A batch that the baseline is fitted or chosen on."""
        return replace(given.seen, rank=min(given.seen.sizes))

    def predict(self, given: UserPair) -> Observation:
        """A test batch, with the model's predictions."""
        raise NotImplementedError

    def finish(self) -> None:
        """Called after the last test batch."""

    def check_samples_apart(self) -> tuple[str, ...]:
        """Refuse a model that reads other samples, such as the next window, which holds the answer.

        Returns a caution if that cannot be checked. A module needs no such check, since its rows
        were grouped into samples when it was first called.
        """
        return ()

    def call(self, inputs: Tensor, shape: tuple[int, ...]) -> Tensor:
        """The predictions for any inputs, in that shape and on the CPU. For rollouts."""
        raise NotImplementedError

    def stored(self, targets: Tensor) -> Tensor | None:
        """The predictions for all of these targets, if there is no model to call."""
        return None


class _Module(ModelAdapter):
    def __init__(self, module: nn.Module, predict: Predict | None) -> None:
        self.module, self._predict = module, predict
        self._complete = partial(
            Predictor(predict).complete, module, compiled=sandbox.is_compiled(module)
        )

    @override
    def observe(self, given: UserPair, *, measure_rank: bool = False) -> Observation:
        return self._complete(self._moved(given), predictions=False, rank=measure_rank)

    @override
    def predict(self, given: UserPair) -> Observation:
        return self._complete(self._moved(given), predictions=True, rank=False)

    @override
    def call(self, inputs: Tensor, shape: tuple[int, ...]) -> Tensor:
        inputs = sandbox.like_weights(self.module, inputs)
        try:
            with sandbox.evaluating(self.module):
                found = self._predict(self.module, inputs) if self._predict else self.module(inputs)
        except Exception as error:
            raise LinbenchError(
                f"Calling the model on inputs of shape {tuple(inputs.shape)} fails "
                f"({brief(error)}). Check the look-back, or pass predict=lambda model, inputs: ..."
            ) from error
        return _with_shape(prediction_in(found, inputs, shape), shape)

    def _moved(self, given: UserPair) -> UserPair:
        inputs = swapped(given.inputs, Tensor, partial(sandbox.like_weights, self.module))
        return replace(given, inputs=inputs)


class _Function(ModelAdapter):
    """A function, or an estimator's `predict`. It gets inputs of the first kind that it accepts.

    The kind of the user's own data is tried first: a DataFrame, a NumPy array or a tensor.
    """

    def __init__(self, model: Any, predict: Predict | None, test: Any, targets: Any) -> None:
        super().__init__()
        self._model, self._predict, self._targets = model, predict, targets
        self._first: tuple[Any, Tensor] | None = None  # a test batch's inputs and predictions
        is_estimator = hasattr(model, "predict")
        self._function = model.predict if is_estimator else model
        example = test[0] if isinstance(test, tuple) and test else test
        self._kinds: list[Callable[[Tensor], Any]] = [_as_array, Tensor.clone]
        if hasattr(example, "columns"):
            self._kinds.insert(0, partial(_as_frame, example))
        elif not is_estimator and not isinstance(example, np.ndarray):
            self._kinds.reverse()

    @override
    def predict(self, given: UserPair) -> Observation:
        predictions = _shaped(self._outputs(given.inputs), given.seen.targets)
        self._first = self._first or (given.inputs, predictions)
        seen = replace(given.seen, predictions=predictions)
        return probed_by_calling(seen, given, self._outputs_again)

    @override
    def check_samples_apart(self) -> tuple[str, ...]:
        assert self._first is not None
        inputs, predictions = self._first
        parts, samples = parts_of(inputs), len(predictions)

        def run(changed: Sequence[Tensor]) -> Tensor:
            return real(self._outputs(with_parts(inputs, changed))).reshape(predictions.shape)

        movement = Movement(run, parts, unchanged=real(predictions))
        try:
            with sandbox.own_randomness(self.module):
                if movement({}, samples).any():
                    return (_INDEPENDENCE_UNCHECKED,)
                if not crosses(movement, list(range(len(parts))), samples, by_swapping=True):
                    return ()
        except ProbeError:
            return (_INDEPENDENCE_UNCHECKED,)
        raise LinbenchError(
            "The model's prediction for a sample changes with the other samples of its batch, "
            "which the baseline cannot read. Make each sample hold all that the model reads for "
            "it, such as a whole window or a whole mesh."
        )

    @override
    def call(self, inputs: Tensor, shape: tuple[int, ...]) -> Tensor:
        return _with_shape(self._outputs(inputs), shape)

    def _outputs_again(self, inputs: Any, rows: int) -> Tensor:
        with sandbox.own_randomness(self.module):
            return self._outputs(inputs)

    def _outputs(self, inputs: Any) -> Tensor:
        failures = []
        for kind in self._kinds:
            try:
                with torch.no_grad():
                    found = self._call(swapped(inputs, Tensor, kind))
            except Exception as error:
                failures.append(error)
                continue
            self._kinds = [kind]
            check_feature_order(found, "the predictions", self._targets, "the targets")
            return _as_tensor(found)
        raise LinbenchError(
            f"Calling the model on the inputs fails ({brief(failures[0])}). It must take a batch "
            "of inputs, with the samples along the first axis. Or pass its test predictions."
        ) from failures[0]

    def _call(self, inputs: Any) -> Any:
        if self._predict is not None:
            return self._predict(self._model, inputs)
        if isinstance(inputs, Mapping):
            return self._function(**inputs)
        if isinstance(inputs, tuple | list):
            return self._function(*inputs)
        return self._function(inputs)


class _Predictions(ModelAdapter):
    """An array with a row for each test sample. There is no model to probe."""

    def __init__(self, predictions: Any, test: Any, targets: Any) -> None:
        super().__init__()
        if shuffles(test):
            raise LinbenchError(
                "The test loader shuffles, so its samples cannot be matched with the predictions. "
                "Pass shuffle=False, and predictions in that order."
            )
        check_feature_order(predictions, "the predictions", targets, "the targets")
        check_sample_order(predictions, "the predictions", targets, "the targets")
        self._predictions, self._used = _as_tensor(predictions), 0

    @override
    def predict(self, given: UserPair) -> Observation:
        targets = given.seen.targets
        rows = self._predictions[self._used : self._used + len(targets)]
        self._used += len(targets)
        if len(rows) < len(targets):
            raise self._mismatch("more")
        return replace(given.seen, predictions=_shaped(rows, targets))

    @override
    def finish(self) -> None:
        if self._used < len(self._predictions):
            raise self._mismatch(f"{self._used:,}")

    @override
    def stored(self, targets: Tensor) -> Tensor:
        return _shaped(self._predictions, targets)

    def _mismatch(self, samples: str) -> LinbenchError:
        return LinbenchError(
            f"There are {len(self._predictions):,} predictions, but {samples} test samples. "
            "Pass one prediction for each test sample, in the same order."
        )


def _shaped(predictions: Tensor, targets: Tensor) -> Tensor:
    if (len(predictions), predictions.numel()) != (len(targets), targets.numel()):
        raise LinbenchError(
            f"The predictions have shape {tuple(predictions.shape)}, for a batch of targets of "
            f"shape {tuple(targets.shape)}. Give them the targets' shape."
        )
    check_shape(predictions, targets.shape)
    return predictions.reshape(targets.shape)


def _with_shape(predictions: Any, shape: tuple[int, ...]) -> Tensor:
    if isinstance(predictions, Tensor) and shape[0] == 1 and predictions.shape[:1] != (1,):
        predictions = predictions[None]  # squeeze() also drops the axis of a lone sample
    check_shape(predictions, shape)
    return predictions.detach().cpu().reshape(shape)


def _as_array(values: Tensor) -> np.ndarray:
    values = values.detach().cpu()
    return (values.float() if values.dtype == torch.bfloat16 else values).numpy().copy()


def _as_frame(like: Any, values: Tensor) -> Any:
    return type(like)(_as_array(values), columns=like.columns)


def _as_tensor(predictions: Any) -> Tensor:
    rows, shape, _ = as_samples(predictions, "predictions")
    return torch.from_numpy(np.array(rows)).reshape(len(rows), *shape)
