"""Result files, fingerprints and `linbench verify`."""

import json
import warnings
from pathlib import Path
from types import SimpleNamespace

import numpy as np
import pandas as pd
import pytest
import torch

from linbench.leaderboard import register_task
from linbench.leaderboard.results.board import Board
from linbench.leaderboard.results.result import SampleErrors, from_json, to_json
from linbench.leaderboard.results.standings import standings
from linbench.leaderboard.running.splits import TaskData
from linbench.leaderboard.tasks import TASKS
from tests.leaderboard import entries
from tests.processes import ROOT, python


def only_file():
    (path,) = Path("board").rglob("*.json")
    return path


def test_a_result_reads_back_and_names_no_local_path(enter, tmp_path):
    result = enter(f"{tmp_path}/entries.py:Net", task=f"{tmp_path}/entries.py:task")
    text = only_file().read_text()
    assert from_json(text) == result
    assert tmp_path.name not in text
    assert from_json(json.dumps(json.loads(text), indent=4, sort_keys=True)) == result


@pytest.mark.parametrize("version", [1, 2, 3])
def test_a_stored_result_of_each_format_opens_whole(version):
    text = (ROOT / f"tests/stored/result-v{version}.json").read_text()
    result, stored = from_json(text), json.loads(text)
    opened = result.model_dump(mode="json", exclude_unset=True)
    assert all(opened[key] == stored[key] for key in stored.keys() - {"checksum"})
    assert (result.task, result.rank, result.verdict) == (
        "synthetic-market/autoencode",
        3,
        "trails",
    )


@pytest.mark.parametrize(
    ("change", "together"),
    [
        (lambda x: x * (1 + 1e-5 * torch.randn_like(x)), True),
        (lambda x: x.double(), True),
        (lambda x: x + 0.01 * torch.randn_like(x), False),
        (lambda x: x * 1.01, False),
        (lambda x: x.flip(0), False),
        (lambda x: x[:-1], False),
        (lambda x: torch.cat([x[:1], x[:1], x[2:]]), False),
    ],
)
def test_only_results_on_the_same_data_compete(enter, change, together):
    changed = register_task("curve/denoise", entries.Curves(change=change), rank=2, epochs=2)
    results = [enter("affine"), enter(entries.Net(SimpleNamespace(rank=2)), task=changed)]
    assert len(standings(results)) == (1 if together else 2)


def test_task_versions_do_not_compete(enter):
    newer = register_task("curve/denoise", entries.Curves(), rank=2, epochs=2, version=2)
    titles = [it.title for it in standings([enter("affine"), enter("affine", task=newer)])]
    assert titles == ["curve/denoise, version 2", "curve/denoise, version 1"]


def test_readjusted_prices_are_the_same_data(real_data):
    def fingerprint(prices, folder):
        Path(folder).mkdir()
        prices.to_csv(f"{folder}/prices_paper194.csv")
        return TaskData.load(TASKS["market/autoencode"], folder).fingerprint

    prices = pd.read_csv(real_data / "finance/prices_paper194.csv", index_col=0)
    factors = np.random.default_rng(0).uniform(0.9, 1, prices.shape[1])
    other = prices.assign(**{prices.columns[0]: prices.iloc[:, 1]})
    original = fingerprint(prices, "a")
    assert original.matches(fingerprint((prices * factors).round(4), "b"))
    assert not original.matches(fingerprint(other, "c"))


def test_a_board_reruns_anywhere(enter, cli, monkeypatch):
    enter("entries.py:OwnTraining", seeds=2)
    Path("entries.py").unlink()
    Path("elsewhere").mkdir()
    Path("board").rename("elsewhere/moved")
    monkeypatch.chdir("elsewhere")
    assert "when rerun" in cli("verify", "OwnTraining", "--rerun", "--board", "moved").out


def test_a_rerun_needs_the_very_files(enter, cli):
    np.save("guess.npy", entries.Curves().pairs[2][0])
    enter(predictions="guess.npy", rank=2)
    assert "Problems: 0" in cli("verify", "--rerun", "--board", "board").out
    np.save("guess.npy", entries.Curves().pairs[2][1])
    assert "needs guess.npy" in cli("verify", "--rerun", "--board", "board", status=1).out


def test_an_edited_score_is_caught(enter, cli):
    result, path = enter("affine"), only_file()

    def verdict(text, *options):
        path.write_text(text)
        return cli("verify", "--board", "board", *options, status=1).out

    assert "checksum" in verdict(path.read_text().replace(repr(result.model_mse), "0.1"))
    assert "gap does not follow" in verdict(to_json(result.model_copy(update={"gap": -0.5})))
    assert "verdict does not" in verdict(to_json(result.model_copy(update={"verdict": "beats"})))
    error = 0.9 * result.model_mse
    forged = {"model_mse": error, "seed_mses": [error], "gap": error / result.baseline_mse - 1}
    assert "sample_errors do not" in verdict(to_json(result.model_copy(update=forged)))
    forged["sample_errors"] = {"test": SampleErrors.packed([error] * 70, 1)}
    assert "when rerun" in verdict(to_json(result.model_copy(update=forged)), "--rerun")


def test_a_weakened_baseline_stands_out_from_the_others(enter, cli):
    result, path = enter("affine"), only_file()
    enter("linear")
    weak = [result.references[0].model_copy(update={"mse": 9.0}), result.references[1]]
    forged = {"baseline_mse": 9.0, "references": weak, "gap": result.model_mse / 9 - 1}
    path.write_text(to_json(result.model_copy(update=forged)))
    assert f"{path}: its baseline's MSE" in cli("verify", "--board", "board", status=1).out


def test_code_in_a_board_may_be_mended_and_edited(enter, cli):
    Path("board").mkdir()
    Path("board/neighbour.py").write_text("from torch.nn import Linear")
    for width, comment in [(9, ""), (4, ""), (4, "# and now a comment")]:
        Path("board/mine.py").write_text(
            f"import neighbour\nnet = lambda spec: neighbour.Linear({width}, 4)\n{comment}"
        )
        with warnings.catch_warnings(action="ignore"):
            comment or enter("board/mine.py:net")
    said = python("-m", "linbench", "verify", "--rerun", "--board", "board").stdout
    assert ("when rerun" in said, "mine.py was edited" in said) == (True, True)


def test_changed_code_is_caught(enter, cli):
    enter("entries.py:Net")
    (code,) = Path("board").rglob("*.py")
    code.write_text(code.read_text() + "# changed\n")
    assert "has changed" in cli("verify", "--board", "board", status=1).out


@pytest.mark.parametrize(
    ("content", "why"),
    [
        (b"", "not whole JSON"),
        (b"\xff\xfe{", "not whole JSON"),
        (b"[" * 100_000, "not whole JSON"),
        (b"[]", "not a linbench result"),
        (b'{"format_version": 4}', "upgrade linbench"),
        (b" " * 2**21, "at most 1 MiB"),
    ],
    ids=range(6),
)
def test_a_damaged_file_is_named_and_hides_no_other(enter, cli, content, why):
    enter("affine")
    only_file().with_name("bad.json").write_bytes(content)
    said = cli("report", "--board", "board")
    assert ("affine" in said.out, "bad.json" in said.err, why in said.err) == (True, True, True)
    assert "bad.json" in cli("verify", "--board", "board", status=1).out


def test_the_projects_own_board(cli):
    board = ROOT / "leaderboards"
    assert "Problems: 0" in cli("verify", "--board", board).out
    cli("report", "--board", board, "--out", ".")
    for name in ("leaderboard.md", "leaderboard.csv", "leaderboard.html"):
        assert Path(name).read_bytes() == (board / name).read_bytes(), "run linbench report"
    assert {result.status for result in Board(board).read().results.values()} == {"ok"}
