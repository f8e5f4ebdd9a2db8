"""Libraries copy and pickle their models together with the callbacks."""

import gc
import pickle
import threading
import weakref
from copy import deepcopy

import pytest
from lightning.pytorch import Callback
from torch.nn.functional import mse_loss

from linbench import LinbenchError, OptimalBaselineCallback
from tests.callback.support import TEST, TRAIN, VAL, System, assert_autoencoded, loader, trainer


def pickled(value):
    return pickle.loads(pickle.dumps(value))


def holding(**arguments):
    module = System()
    module.callback = OptimalBaselineCallback(**arguments)
    return module


@pytest.mark.parametrize("copied", [deepcopy, pickled])
def test_a_copy_fits_and_keeps_its_baseline(copied):
    original = holding(pair=lambda x: (x, x), predict=lambda module, x: module.net(x))
    module = copied(original)
    trainer(module.callback).fit(module, loader(TRAIN), loader(VAL))
    again = copied(module)
    assert original.callback.report is None
    assert again.callback.report.to_dict() == module.callback.report.to_dict()
    (logged,) = trainer(again.callback).test(again, loader(TEST), verbose=False)
    assert_autoencoded(logged, module.net(TEST), held_out=TEST, split="test")


def test_a_lambda_as_the_operator():
    callback = pickled(OptimalBaselineCallback(operator=lambda x: x / 2, task="forward"))
    module = System(step=lambda m, batch: mse_loss(m.net(batch[0]), batch[1]))
    trainer(callback).fit(module, loader(TRAIN, TRAIN / 2), loader(VAL, VAL / 2))
    assert pickled(callback).report.gap == callback.report.gap > 0


def test_copies_made_in_the_middle_of_a_step_do_not_disturb_it():
    class Copier(Callback):
        def on_before_backward(self, trainer, module, loss):
            assert b"Trainer" not in pickle.dumps(module)
            deepcopy(module)

    module = holding(pair=lambda x: (x, x))
    (fitter := trainer(module.callback, Copier())).fit(module, loader(TRAIN), loader(VAL))
    assert_autoencoded(fitter.callback_metrics, module.net(VAL))


def test_a_function_that_cannot_be_pickled_fails_only_when_it_is_used():
    module, lock = System(), threading.Lock()
    for name, function in [
        ("predict", lambda _, x: module.net(x)),  # its own copy of the weights would never train
        ("pair", lambda x: lock and (x, x)),
    ]:
        module.callback = OptimalBaselineCallback(**{name: function})
        copy = pickled(module)
        with pytest.raises(LinbenchError, match=f"{name}= was lost"):
            trainer(copy.callback).fit(copy, loader(TRAIN), loader(VAL))


def test_neither_trainer_nor_module_is_kept_alive():
    module, callback = System(), OptimalBaselineCallback()
    (fitter := trainer(callback)).fit(module, loader(TRAIN), loader(VAL))
    references = weakref.ref(fitter), weakref.ref(module)
    trainer().fit(System(), loader(TEST))  # takes over what Lightning itself keeps of the last run
    del fitter, module
    gc.collect()
    assert [reference() for reference in references] == [None, None]
    assert callback.report.samples == len(VAL)
