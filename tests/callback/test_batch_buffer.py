"""Held-out batches are scored in chunks, which must change no number."""

import numpy as np
import pytest
import torch

from linbench.comparison import batch_buffer
from linbench.comparison.observation import Observation
from tests.callback.support import VAL, System, assert_autoencoded, loader, run


def batch(values, masked=False):
    return Observation(values, 2 * values, 3 * values, weights=1 + 0 * values if masked else None)


def taken(waiting):
    waiting.close()
    return list(waiting.take())


def test_a_loader_may_reuse_its_buffer():
    waiting, buffer = batch_buffer.BatchBuffer(), torch.empty(2, 3)
    for value in range(5):
        waiting.add(batch(buffer.fill_(value)))
    first, rest = taken(waiting)
    assert first.inputs[:, 0].tolist() == [0, 0]
    assert rest.inputs[:, 0].tolist() == [1, 1, 2, 2, 3, 3, 4, 4]
    assert torch.equal(rest.predictions, 3 * rest.inputs)
    assert waiting.nbytes == 0


def test_batches_of_another_layout_start_a_chunk():
    waiting = batch_buffer.BatchBuffer()
    narrow, wide = torch.ones(2, 3), torch.ones(2, 4)
    for seen in [batch(narrow)] * 3 + [
        batch(narrow, masked=True),
        batch(wide),
        batch(wide.double()),
    ]:
        waiting.add(seen)
    assert [len(chunk.inputs) for chunk in taken(waiting)] == [2, 4, 2, 2, 2]


@pytest.mark.parametrize("chunk_bytes", [1, 3000, 10**6])
def test_the_report_does_not_depend_on_the_chunks(monkeypatch, chunk_bytes):
    monkeypatch.setattr(batch_buffer, "_CHUNK_BYTES", chunk_bytes)
    module = System()
    callback, logged = run(module, val=loader(VAL, batch_size=4), arguments={"form": "dense"})
    predictions = module.net(VAL).detach()
    assert_autoencoded(logged, predictions)
    in_order = (predictions - VAL).square().flatten(1).mean(dim=1)
    np.testing.assert_allclose(callback.report.model_errors, in_order, rtol=1e-4)
