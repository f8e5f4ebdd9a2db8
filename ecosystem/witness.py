"""Train a case, and keep what happened at each step."""

import contextlib
import copy
import io
import tempfile
import warnings
from collections import defaultdict
from operator import attrgetter
from unittest import mock

import lightning
import pytorch_lightning
import torch
from torch.utils._pytree import tree_map_only

from ecosystem.case import Call, Step
from linbench import OptimalBaselineCallback
from linbench.comparison.run import Comparison


class Witness(lightning.Callback, pytorch_lightning.Callback):
    """Attributes:
    steps: For each (stage, optimiser steps so far, batch), what a subclass noted.
    weights: The module's state when training ended.
    error: What ended the run early.
    warnings: Those that linbench gave.
    """

    def __init__(self):
        self.steps, self.weights, self.error, self.warnings = {}, None, None, []
        self.now, self.first_epoch, self.last_validation = None, [], []

    def __deepcopy__(self, memo):
        return self  # some libraries train with a copy of their callbacks

    def run(self, case, *callbacks):
        with (
            tempfile.TemporaryDirectory() as folder,
            contextlib.chdir(folder),
            contextlib.redirect_stdout(io.StringIO()),
            warnings.catch_warnings(record=True, action="always") as given,
        ):
            lightning.seed_everything(0, verbose=False)
            try:
                case.train([self, *callbacks])
            except Exception as error:
                self.error = error
        texts = (str(warning.message) for warning in given)
        self.warnings = [text for text in texts if text.startswith("linbench")]
        return self

    def on_train_batch_start(self, trainer, module, batch, batch_idx):
        self.now = "training", trainer.global_step, batch_idx
        if trainer.current_epoch == 0:
            self.first_epoch.append(self.now)
        self.begin(module)

    def on_validation_start(self, trainer, module):
        self.last_validation = []

    def on_validation_batch_start(self, trainer, module, batch, batch_idx, dataloader_idx=0):
        self.now = "validation", trainer.global_step, batch_idx
        self.last_validation.append(self.now)
        self.begin(module)

    def on_exception(self, trainer, module, exception):
        self.error = exception  # GluonTS swallows it once it has a checkpoint

    def on_train_end(self, trainer, module):
        self.weights = copy.deepcopy(dict(module.state_dict()))

    def begin(self, module):
        pass


class Truth(Witness):
    """A run without the callback. Its steps are the case's own readings."""

    def __init__(self, case):
        super().__init__()
        self.case, self.patches = case, contextlib.ExitStack()
        self.run(case)

    def begin(self, module):
        self.calls = defaultdict(list)
        for path in self.case.spy:
            parent, _, name = path.rpartition(".")
            owner = attrgetter(parent)(module) if parent else module
            spy = _spy(getattr(owner, name), self.calls[path])
            self.patches.enter_context(mock.patch.object(owner, name, spy))

    def on_train_batch_end(self, trainer, module, outputs, batch, batch_idx, dataloader_idx=0):
        self.patches.close()
        with torch.no_grad():
            self.steps[self.now] = self.case.read(Step(module, batch, self.calls))

    on_validation_batch_end = on_train_batch_end


class Watched(Witness):
    """A run with the callback. Its steps are the observations that the baseline was given."""

    def __init__(self, case, **arguments):
        super().__init__()
        self.report = None
        with self._noting("add_training"), self._noting("add_evaluation"):
            self.run(case, OptimalBaselineCallback(**arguments))

    def _noting(self, method):
        original = getattr(Comparison, method)

        def note(comparison, seen, *args, **kwargs):
            self.steps.setdefault(self.now, []).append(copy.deepcopy(seen))
            return original(comparison, seen, *args, **kwargs)

        return mock.patch.object(Comparison, method, note)

    def on_train_end(self, trainer, module):
        super().on_train_end(trainer, module)
        (callback,) = (it for it in trainer.callbacks if isinstance(it, OptimalBaselineCallback))
        self.report = callback.report


def _spy(method, calls):
    def spy(*args, **kwargs):
        given = _snapshot((args, kwargs))
        result = method(*args, **kwargs)
        calls.append(Call(*given, _snapshot(result)))
        return result

    return spy


def _snapshot(values):
    """A step may change a tensor in place after the call."""
    return tree_map_only(torch.Tensor, lambda tensor: tensor.detach().clone(), values)
