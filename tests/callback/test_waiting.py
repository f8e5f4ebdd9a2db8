"""How often the callback makes a GPU wait. A stand-in for one counts the calls that would."""

import sys
from collections import Counter

import lightning
import pytest
import torch
from torch import nn
from torch.nn import functional as F
from torch.overrides import TorchFunctionMode
from torch.utils.weak import WeakIdKeyDictionary

from linbench import OptimalBaselineCallback
from linbench.comparison import pairs
from linbench.tracing.nested import flat_tensors
from tests.callback.support import TRAIN, VAL, System, autoencode, loader, network, trainer

READS = (
    "cpu item tolist numpy __array__ __bool__ __float__ __int__ __index__ equal allclose nonzero "
    "unique masked_select"
).split()


class Device(TorchFunctionMode, lightning.Callback):
    """The batch and the weights are on it, and so is all that is made from them."""

    def __init__(self):
        super().__init__()
        self.held, self.waits, self.step = WeakIdKeyDictionary(), Counter(), None

    def hold(self, tensors):
        self.held.update({it.untyped_storage(): True for it in flat_tensors(tensors)})

    def begin(self, step, module, batch):
        self.hold([batch, *module.parameters()])
        self.step = step
        self.waits[step] = 0

    def on_train_batch_start(self, trainer, module, batch, index):
        self.begin(("train", trainer.current_epoch, index), module, batch)

    def on_validation_batch_start(self, trainer, module, batch, index):
        self.begin(("val", trainer.current_epoch, index), module, batch)

    def __torch_function__(self, func, types, args=(), kwargs=None):
        kwargs, name = kwargs or {}, func.__name__
        result = func(*args, **kwargs)
        given = flat_tensors([args, list(kwargs.values())])
        operands = [it for it in given if it.untyped_storage() in self.held]
        if not operands:
            return result
        if name == "__get__" and func.__self__.__name__ in ("is_cpu", "is_cuda"):
            return func.__self__.__name__ == "is_cuda" if ours() else result
        fetches = name == "cpu" or (name == "to" and "cpu" in args[1:2])
        indexes = name == "__getitem__" and any(it.dtype == torch.bool for it in operands[1:])
        if (name in READS or indexes or (fetches and not kwargs.get("non_blocking"))) and ours():
            self.waits[self.step] += 1
        if fetches and ours():
            return result.clone()
        self.hold(result)
        return result


def ours():
    """Whether linbench made the call, and did not merely pass on one of the step's."""
    frame = sys._getframe(2)
    while (name := frame.f_globals["__name__"]).startswith("torch.") or (
        name.startswith("linbench") and frame.f_code.co_name in ("_run", "__torch_function__")
    ):
        frame = frame.f_back
    return name.startswith("linbench")


def waits(step=autoencode, net=None, **arguments):
    """For each step after the very first of each stage, which examines the model."""
    device, callback = Device(), OptimalBaselineCallback(form="dense", **arguments)
    with device:
        fitter = trainer(device, callback, max_epochs=3, num_sanity_val_steps=0)
        fitter.fit(System(net, step), loader(TRAIN), loader(VAL))
        del device.waits["val", 2, 2]  # counted with it is all that ends the fit
    assert callback.report.samples == len(VAL)
    return {step: count for step, count in device.waits.items() if step and step[1:] != (0, 0)}


def denoise(module, x):
    loss = F.mse_loss(module.net(x + 0.1 * torch.randn_like(x)), x)
    module.log("loss", loss)
    return loss


def weighted(module, x):
    return ((module.net(x) - x).square() * x.flip(0)).mean()


def masked(module, x):
    seen = x > 0.4
    return F.l1_loss(module.net(x) * seen, x * seen)


def blanked(module, x):
    return F.mse_loss(module.net(x) * (x.flip(0) > 0.4), x)


def scaled(module, x):
    spread = x.std((1, 2, 3), keepdim=True)
    return F.mse_loss(module.net(x), x.flip(2) / spread)


def chunked(module, x):
    return sum(F.mse_loss(module.net(part), part) for part in x.chunk(2))


def two_inputs(module, x):
    return F.mse_loss(module.net(x[..., :2].flatten(1), x[..., 2:].flatten(1)), x.flatten(1) ** 2)


@pytest.mark.parametrize(
    "case",
    [
        {},
        {"step": denoise},
        {"step": weighted},
        {"step": masked},
        {"step": blanked},
        {"step": scaled},
        {"step": chunked},
        {"step": two_inputs, "net": nn.Bilinear(8, 8, 16)},
        {"pair": lambda x: (x, x**2), "predict": lambda module, x: module.net(x)},
    ],
    ids=["plain", "noise", "weights", "mask", "blanked", "scaled", "chunks", "two inputs", "given"],
)
def test_a_watched_step_waits_once(case):
    counts = waits(**{"net": network()} | case)
    assert counts == dict.fromkeys(counts, 1)


def test_training_never_waits_once_the_baseline_has_enough_pairs(monkeypatch):
    monkeypatch.setattr(pairs, "_PER_FEATURE", 0)
    monkeypatch.setattr(pairs, "_AT_LEAST", 2 * len(TRAIN))
    by_epoch = Counter()
    for (stage, epoch, _), count in waits(denoise).items():
        by_epoch[epoch] += count * (stage == "train")
    assert by_epoch == {0: 6, 1: 7, 2: 0}


def test_training_on_known_pairs_waits_only_to_look_at_an_epochs_first_batch(monkeypatch):
    monkeypatch.setattr(pairs, "_QUIET", 32)
    later = [step for step, count in waits().items() if count and step[0] == "train" and step[1]]
    assert later == [("train", 1, 0), ("train", 1, 1), ("train", 2, 0)]
