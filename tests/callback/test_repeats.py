"""Steps that repeat are not read in full, and the report is the same as if they were."""

import numpy as np
import pytest
import torch
from torch.nn import functional as F

from linbench.tracing.reader import Reader
from linbench.tracing.signature import SignatureChecker
from tests.callback.support import System, autoencode, run


def steady(module, x):
    loss = F.mse_loss(module.net(x + 0.1 * torch.randn_like(x)), x)
    module.log("loss", loss)
    return loss


def fickle(module, x):
    """Adds noise to some batches, and masks some."""
    noisy, masks = torch.rand(2).lt(0.3).tolist()
    errors = (module.net(x + 0.1 * torch.randn_like(x) if noisy else x) - x).square()
    return (errors * (x > 0.4) if masks else errors).mean()


def fitted(step):
    torch.manual_seed(0)
    module = System(step=step)
    return run(module, arguments={"form": "dense"}, max_epochs=4)[0].report, module


@pytest.mark.parametrize("step", [steady, fickle])
def test_the_report_is_that_of_reading_every_step(step, monkeypatch):
    report, module = fitted(step)
    monkeypatch.setattr(SignatureChecker, "signature", lambda self, task: None)
    expected, twin = fitted(step)
    assert report.to_dict() == expected.to_dict()
    assert np.array_equal(report.model_errors, expected.model_errors)
    assert all(map(torch.equal, module.parameters(), twin.parameters()))


def test_only_the_first_and_the_smaller_last_batch_are_read_in_full(monkeypatch):
    readings, read, module = [], Reader.read, System(step=autoencode)

    def counted(self, trace, **options):
        readings.append((module.current_epoch, module.training))
        return read(self, trace, **options)

    monkeypatch.setattr(Reader, "read", counted)
    run(module, arguments={"form": "dense"})
    assert (readings.count((1, True)), readings.count((1, False))) == (2, 2)  # of 7 and 3
