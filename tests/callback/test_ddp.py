"""Two real processes, on sample counts that do not divide evenly."""

import json
from pathlib import Path

from tests.callback import ddp_run
from tests.callback.support import assert_same
from tests.processes import free_port, python


def test_two_processes_agree_with_one(tmp_path):
    address = "--master-addr=127.0.0.1", f"--master-port={free_port()}"
    python(
        "-m", "torch.distributed.run", "--nproc-per-node=2", *address, ddp_run.__file__, tmp_path
    )
    first, second = (json.loads(Path(f"{rank}.json").read_text()) for rank in (0, 1))
    assert first == second
    assert first.pop("fault in one process") == {"epochs": 2, "logged": {}}
    alone = ddp_run.outcomes()
    for case, found in first.items():
        assert found.pop("samples") == alone[case]["samples"]
        for part, values in found.items():
            assert_same(values, alone[case][part])
