"""The default budget is half of what the process may use."""

import psutil
import pytest

from linbench import memory

MACHINE = psutil.virtual_memory().total


@pytest.mark.parametrize(
    ("membership", "files", "slurm", "expected"),
    [
        (None, {}, {}, MACHINE),
        ("0::/", {"memory.max": "max"}, {}, MACHINE),
        ("0::/not/mounted", {"memory.max": 10**8}, {}, 10**8),
        ("0::/job/step", {"job/memory.max": 10**8, "job/step/memory.max": "max"}, {}, 10**8),
        ("3:cpu:/\n4:memory:/job", {"memory/job/memory.limit_in_bytes": 10**8}, {}, 10**8),
        ("4:memory:/", {"memory/memory.limit_in_bytes": 2**63 - 4096}, {}, MACHINE),
        (None, {}, {"MEM_PER_NODE": "100"}, 100 * 2**20),
        (None, {}, {"MEM_PER_NODE": "0"}, MACHINE),
        (None, {}, {"MEM_PER_CPU": "50", "CPUS_ON_NODE": "4"}, 200 * 2**20),
    ],
)
def test_limits(monkeypatch, tmp_path, membership, files, slurm, expected):
    monkeypatch.setattr(memory, "_MEMBERSHIP", tmp_path / "membership")
    monkeypatch.setattr(memory, "_CGROUPS", tmp_path)
    for name, text in (files | ({"membership": membership} if membership else {})).items():
        (tmp_path / name).parent.mkdir(parents=True, exist_ok=True)
        (tmp_path / name).write_text(f"{text}\n")
    monkeypatch.delenv("LINBENCH_MEMORY_GB", raising=False)
    for name in ("MEM_PER_NODE", "MEM_PER_CPU", "CPUS_ON_NODE"):
        monkeypatch.setenv(f"SLURM_{name}", slurm.get(name, ""))
    assert memory.Budget().gb == expected / 2e9
    assert memory.Budget(1e6).gb == 1e6
