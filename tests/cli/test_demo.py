from pathlib import Path

from PIL import Image


def test_the_network_wins_the_nonlinear_task_and_loses_the_linear_one(cli, monkeypatch):
    monkeypatch.setenv("OMP_NUM_THREADS", "1")
    monkeypatch.setattr("linbench.leaderboard.tasks.TASKS", {})  # the demo registers its own
    spot, waves = cli("demo", "--data-dir", "data").out.split("Denoise")[1:]
    assert "The network beats" in spot
    assert "The network trails" in waves
    assert Image.open("linbench-demo/demo.png").width > 1000
    assert len(list(Path("linbench-demo/results").rglob("*.json"))) == 2
    cli("verify", "--board", "linbench-demo")
