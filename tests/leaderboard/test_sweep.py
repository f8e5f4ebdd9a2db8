"""Sweeps and parallel submissions, in real processes."""

import json
import os
import signal
import subprocess
import sys
import time
from contextlib import ExitStack, contextmanager
from pathlib import Path

import numpy as np
import psutil
import pytest
from lightning.pytorch.utilities import rank_zero_only

from linbench.leaderboard.results.board import Board
from tests.offline_wandb import stored_runs, table
from tests.processes import environment, free_port, python


def configure(*models, **more):
    config = {"tasks": "entries.py:task", "models": list(models), **more}
    Path("sweep.yaml").write_text(json.dumps(config))


def rows():
    results, damaged = Board("board").read()
    assert not damaged
    return sorted((r.name, r.rank, r.status) for r in results.values())


@contextmanager
def started(module, *arguments, cwd="."):
    settings = environment(HANGING=str(Path("hanging").resolve()))
    process = subprocess.Popen([sys.executable, "-m", module, *arguments], env=settings, cwd=cwd)
    try:
        yield process
    finally:
        process.kill()
        process.wait()


def hanging_process():
    for _ in range(3000):
        if Path("hanging").exists():
            return psutil.Process(int(Path("hanging").read_text()))
        time.sleep(0.1)
    raise TimeoutError


def test_a_sweep_outlives_its_failures_and_resumes(cli, enter):
    configure("entries.py:raises", "entries.py:dies", "affine", seeds=2)
    said = cli("sweep", "sweep.yaml", "--board", "board", status=1)
    assert rows() == [("affine", 2, "ok"), ("dies", 2, "failed"), ("raises", 2, "failed")]
    assert "dies, rank 2: failed: Its process died" in said.err
    configure("affine", seeds=2, ranks=[2, 3])
    assert "1 of 2 entries are already" in cli("sweep", "sweep.yaml", "--board", "board").err
    swept = [r for r in Board("board").read().results.values() if r.rank == 3]
    assert swept[0].seed_mses == pytest.approx(enter("affine", rank=3, seeds=2).seed_mses)


def test_a_killed_sweep_loses_nothing_and_leaves_no_process(cli, monkeypatch):
    configure("affine", "entries.py:hangs_once")
    with started("linbench", "sweep", "sweep.yaml", "--board", "board"):
        worker = hanging_process()
    for _ in range(300):
        time.sleep(0.1)
        if gone := not worker.is_running() or worker.status() == psutil.STATUS_ZOMBIE:
            break
    assert (gone, rows()) == (True, [("affine", 2, "ok")])
    monkeypatch.setenv("HANGING", "hanging")
    assert "1 of 2" in cli("sweep", "sweep.yaml", "--board", "board").err
    assert rows() == [("affine", 2, "ok"), ("hangs_once", 2, "ok")]


def test_a_dask_cluster_that_loses_a_worker_and_shares_no_file():
    configure("entries.py:hangs_once", "affine", ranks=[1, 2])
    port = free_port()
    address, local = f"tcp://127.0.0.1:{port}", ("--host", "127.0.0.1", "--no-dashboard")
    Path("remote").mkdir()
    with ExitStack() as stack:
        stack.enter_context(
            started(
                "dask",
                "scheduler",
                *local,
                "--port",
                str(port),
                "--dashboard-address",
                "127.0.0.1:0",
            )
        )
        worker = "dask", "worker", address, *local, "--no-nanny", "--nthreads", "1"
        stack.enter_context(started(*worker, cwd="remote"))
        sweep = stack.enter_context(
            started("linbench", "sweep", "sweep.yaml", "--board", "board", "--scheduler", address)
        )
        doomed = hanging_process()
        Path("entries.py").unlink()
        stack.enter_context(started(*worker, cwd="remote"))
        os.kill(doomed.pid, signal.SIGKILL)
        assert sweep.wait(300) == 0
    assert rows() == [(name, rank, "ok") for name in ("affine", "hangs_once") for rank in (1, 2)]
    assert not list(Path("remote").rglob("*.json"))


def test_a_sweep_runs_again_on_changed_data(cli):
    Path("mine.py").write_text(
        "import numpy, linbench.data, linbench.leaderboard\n"
        "data = linbench.data.ArrayDataModule(numpy.load('x.npy'))\n"
        "task = linbench.leaderboard.register_task('my/own', data, rank=2, epochs=1)\n"
    )
    Path("sweep.yaml").write_text("{tasks: mine.py:task, models: affine, learning_rate: 1e-2}")
    for seed in (0, 1):
        np.save("x.npy", np.random.default_rng(seed).normal(size=(100, 4)))
        said = cli("sweep", "sweep.yaml", "--board", "board")
    assert ("has changed" in said.err, "data set 2" in said.out) == (True, True)
    assert [r.settings.learning_rate for r in Board("board").read().results.values()] == [0.01] * 2


@pytest.mark.parametrize("job", ["bash", "farm"])
def test_one_task_of_many_in_a_slurm_job_saves_its_result(cli, monkeypatch, job):
    for name, value in {"PROCID": "1", "LOCALID": "1", "NTASKS": "2", "JOB_NAME": job}.items():
        monkeypatch.setenv(f"SLURM_{name}", value)
    monkeypatch.setattr(rank_zero_only, "rank", 1)  # as Lightning finds it when it is imported
    cli("submit", "affine", "--task", "entries.py:task", "--board", "board")
    assert rows() == [("affine", 2, "ok")]


def test_parallel_submissions_of_one_name_all_land():
    command = "linbench", "submit", "affine", "--task", "entries.py:task", "--board", "board"
    with started(*command, "--epochs", "1") as first, started(*command) as second:
        assert (first.wait(300), second.wait(300)) == (0, 0)
    assert rows() == [("affine", 2, "ok")] * 2


def test_ddp_gives_one_row_from_submit_and_from_a_sweep(cli):
    options = "--accelerator", "cpu", "--devices", "2", "--strategy", "ddp", "--seeds", "2"
    said = python(
        "-m", "linbench", "submit", "affine", "--task", "entries.py:task", "--json", *options
    )
    configure("affine", seeds=2, trainer={"accelerator": "cpu", "devices": 2, "strategy": "ddp"})
    cli("sweep", "sweep.yaml", "--board", "board")
    (swept,) = Board("board").read().results.values()
    assert json.loads(said.stdout)["seed_mses"] == pytest.approx(swept.seed_mses, rel=1e-4)
    assert len(Board("linbench-board").read().results) == 1


def test_ddp_spawn_reports_the_epochs_that_ran():
    options = "--accelerator cpu --devices 2 --strategy ddp_spawn --epochs 2 --json".split()
    task = "--task", "synthetic-market/autoencode"
    said = python("-m", "linbench", "submit", "affine", *task, *options)
    assert json.loads(said.stdout)["train_epochs"] == 2


@pytest.mark.parametrize("precision", ["bf16-mixed", "64-true"])
def test_precision_passes_through(enter, precision):
    plain, other = enter("affine"), enter("affine", trainer={"precision": precision})
    assert other.model_mse == pytest.approx(plain.model_mse, rel=0.01)
    assert other.model_mse != plain.model_mse


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("tasks: [a", "not a sweep's configuration"),
        ("", "not a sweep's configuration"),
        ("{tasks: swe/inverse, models: mlp, rank: 3}", "rank: Extra inputs"),
        ("{tasks: [swe/inverse, swe/invers], models: mlp}", "no task 'swe/invers'"),
        ("{tasks: swe/inverse, models: mlp, ranks: [3, 0]}", "rank is 0"),
        ("{tasks: swe/inverse, models: mlp, models: linear}", "repeats the key 'models'"),
        ("{tasks: swe/inverse, models: mlp, trainer: {gradient_clip: 1}}", "gradient_clip_val?"),
        ("{tasks: swe/inverse, models: mlp, trainer: {precision: 7}}", "Trainer refuses"),
        (f"{{tasks: swe/inverse, models: mlp, seeds: {10**20}}}", "1 to 1,000 seeds"),
        (
            "a0: &a0 1\n" + "".join(f"a{n + 1}: &a{n + 1} [*a{n}, *a{n}]\n" for n in range(21)),
            "aliases expand",
        ),
        ("!!python/object/apply:os.getcwd []", "not a sweep's configuration"),
    ],
)
def test_a_bad_configuration_is_refused_before_any_run(cli, text, message):
    Path("sweep.yaml").write_text(text)
    assert message in cli("sweep", "sweep.yaml", "--board", "board", status=1).err
    assert not Path("board").exists()


def test_wandb_gets_each_run_and_the_board(cli, offline_wandb):
    common = "--board", "board", "--wandb"
    result = json.loads(cli("submit", "mlp", "--task", "entries.py:task", "--json", *common).out)
    Path("sweep.toml").write_text('tasks = "entries.py:task"\n[models]\n"=1+1" = "affine"\n')
    cli("sweep", "sweep.toml", *common)
    cli("report", *common)
    offline_wandb.teardown()
    runs = {run.summary.get("linbench/test_name"): run for run in stored_runs()}
    assert (len(stored_runs()), set(runs)) == (4, {"mlp", "=1+1", None})
    assert runs["mlp"].summary["linbench/test_gap"] == result["gap"]
    assert [runs[name].summary["linbench/test_place"] for name in ("mlp", "=1+1")] == [1, 2]
    assert runs["mlp"].config["task"] == "curve/denoise"
    assert any("linbench/test_reconstructions" in str(row) for row in runs["mlp"].history)
    assert len([row for row in runs["mlp"].history if "linbench/val_gap" in row]) == 2
    board = {row["name"]: row["mse"] for row in table(runs[None], "linbench/leaderboard")}
    assert (len(board), board["mlp"]) == (5, result["model_mse"])
