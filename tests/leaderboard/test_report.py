"""The rendered board. The page is tested in Chromium."""

import csv
import re
import shutil
from itertools import pairwise
from pathlib import Path

import pytest
from markdown_it import MarkdownIt
from playwright.sync_api import expect, sync_playwright
from rich.cells import cell_len

from linbench.leaderboard import register_task
from linbench.leaderboard.rendering.report import write_report
from linbench.leaderboard.results.board import Board
from linbench.leaderboard.results.standings import standings
from linbench.metrics.verdict import verdict_of
from tests.leaderboard import entries
from tests.processes import ROOT

NAMES = [
    "</script><script>alert(1)</script>",
    "a|b",
    "../x",
    "=1+1",
    "[b]*c*_d_[/b](e)",
    "<img src=x>",
]


@pytest.fixture
def board(enter, cli):
    results = [enter("affine", name=name, seeds=[seed]) for seed, name in enumerate(NAMES)]
    enter("mlp", task="synthetic-market/autoencode", epochs=1)
    with pytest.warns(UserWarning, match="failed"):
        enter("entries.py:nan", name="<b>lost</b>")
    return sorted(results, key=lambda result: result.model_mse), cli("report", "--board", "board")


@pytest.fixture
def page():
    if not (chromium := shutil.which("chromium")):
        pytest.skip("Chromium is not on PATH")
    with sync_playwright() as playwright:
        page = playwright.chromium.launch(executable_path=chromium).new_page(offline=True)
        faults = []
        for event in ("pageerror", "dialog", "requestfailed", "console"):
            page.on(event, lambda fault: faults.append(fault))
        yield page
        assert faults == []


def test_names_stay_text_in_paths_and_tables(board):
    results, said = board
    assert all(name in said.out for name in NAMES)
    assert {path.parent.parent for path in Path().glob("**/*-r2-*.json")} == {Path("board/results")}

    with Path("board/leaderboard.csv").open(newline="") as file:
        rows = [row for row in csv.DictReader(file) if row["place"] and row["rank"] == "2"]
    assert [row["name"] for row in rows] == [r.name.replace("=1", "'=1") for r in results]
    assert [float(row["gap"]) for row in rows] == [result.gap for result in results]

    tokens = MarkdownIt().enable("table").parse(Path("board/leaderboard.md").read_text())
    cells = [token.children for token in tokens if token.children]
    assert {child.type for cell in cells for child in cell} == {"text"}
    assert set(NAMES) <= {cell[0].content for cell in cells}


def names(page):
    return page.locator(".results tr:not(.reference) .name").all_text_contents()


def test_the_page(board, page):
    results, _ = board
    page.set_viewport_size({"width": 360, "height": 700})
    page.goto(Path("board/leaderboard.html").resolve().as_uri())
    assert names(page) == [result.name for result in results]
    expect(page.get_by_text("<b>lost</b>: The model's predictions hold NaN")).to_be_visible()
    assert page.evaluate("document.documentElement.scrollWidth") <= 360
    assert page.evaluate("[...document.images].map(it => it.naturalWidth > 0)") == [True] * 4
    marks = [mark.bounding_box() for mark in page.locator(".gaps .mark").all()]
    assert len(marks) == 6
    assert all(a["y"] + a["height"] < b["y"] and a["x"] < b["x"] for a, b in pairwise(marks))
    verdict = page.locator(".results .chip").first.bounding_box()
    assert verdict["x"] + verdict["width"] < 360

    page.get_by_label("Task").focus()
    for key in ["Tab"] * 3 + ["Enter"]:  # the table, "#", "Model"
        page.keyboard.press(key)
    assert names(page) == sorted(NAMES)
    page.keyboard.press("Space")
    assert names(page) == sorted(NAMES, reverse=True)

    page.get_by_label("Task").press("ArrowDown")
    expect(page.locator("#contest h2")).to_have_text("synthetic-market/autoencode")
    page.reload()
    assert names(page) == ["mlp"]


def overflowing(page):
    """The parts of the overview that stick out of the window, or whose content does not fit."""
    return page.locator("#overview :is(div, section, table, th, td)").evaluate_all(
        """parts => parts.filter(it => it.getBoundingClientRect().right > innerWidth
            || it.scrollWidth > it.clientWidth + 1).map(it => it.textContent)"""
    )


@pytest.mark.parametrize("width", [360, 800, 1280])
def test_the_overview_of_the_projects_board(page, width):
    page.set_viewport_size({"width": width, "height": 700})
    page.goto((ROOT / "leaderboards/leaderboard.html").as_uri())
    overview = page.locator(".scorecard")
    expect(overview.locator("td.chip").first).to_be_in_viewport()
    assert overflowing(page) == []
    assert page.evaluate("document.documentElement.scrollWidth") <= width
    expect(overview).not_to_contain_text("older, weaker baseline")
    stored = Board(ROOT / "leaderboards").read().results.values()
    shown = overview.inner_text()
    assert {it.name for it in stored if it.name not in shown} == set()
    assert {it.task for it in stored if it.task not in shown} == {"swe-small/step"}
    images = overview.locator(".group", has_text="Medical images")
    expect(images.locator(".empty")).to_have_count(0)
    expect(images).to_contain_text("Not counted (at rank 784): unet")

    (mlp,) = [it for it in stored if (it.task, it.name) == ("swe-small/inverse", "mlp")]
    unseen = f"{mlp.metrics['unseen_gap']:+.1%}"
    line = overview.locator("tr", has_text="swe-small/inverse")
    expect(line.locator("td", has_text="mlp").locator(".worse")).to_have_text(f"unseen {unseen}")
    line.get_by_role("link").click()
    expect(page.get_by_role("cell", name=unseen, exact=True)).to_be_in_viewport(ratio=1)
    overview.get_by_role("link", name="its table").click()
    expect(page.locator("#contest h2")).to_have_text("swe-small/step")
    expect(page.locator("#contest")).to_contain_text("This task is all but linear")
    overview.get_by_role("link", name="breastmnist/denoise").click()
    expect(page.locator(".credit")).to_contain_text("CC BY 4.0")
    expect(page.locator("#contest")).to_contain_text("Starts as the optimal dense map")


def judged(result, name, interval, nonlinear=None, **changes):
    """A copy of a result, with the verdict that these intervals give."""
    fields = {
        "name": name,
        "gap": sum(interval) / 2,
        "interval": interval,
        "nonlinear_gap": nonlinear and sum(nonlinear) / 2,
        "nonlinear_interval": nonlinear,
        "verdict": verdict_of(interval, nonlinear),
    }
    return result.model_copy(update=fields | changes)


def test_only_an_examined_win_at_the_tasks_rank_looks_and_counts_like_one(enter, page):
    result, win = enter("affine"), (-0.5, -0.4)
    rows = [
        judged(result, "examined", win, win),
        judged(result, "unexamined", win),
        judged(result, "linear", win, (-0.01, 0.01)),
        judged(result, "inconclusive", (-0.5, 0.1)),
        judged(result, "tie", (-0.01, 0.01)),
        judged(result, "unexamined", win, task="curve/second"),
        judged(result, "tie", (-0.01, 0.01), task="curve/third"),
        judged(result, "wide", win, win, task="curve/third", rank=12),
        judged(result, "long", win, win, task="curve/third", unchecked=["over budget"]),
    ]
    page.set_viewport_size({"width": 1280, "height": 700})
    page.goto(write_report(standings(rows), Path().resolve(), [])[-1].as_uri())
    expect(page.locator(".answer")).to_contain_text("pay on 1 of 3 tasks. On 1 more, a win has not")
    expect(page.locator(".group td.beats .name")).to_have_text(["examined"])
    cells = page.locator(".group tbody tr").first.locator("td")
    colours = cells.evaluate_all("cells => cells.map(it => getComputedStyle(it).backgroundColor)")
    assert len(set(colours)) == 5
    expect(page.locator(".group thead th", has_text="examined").first).to_be_visible()
    expect(page.locator(".uncounted")).to_contain_text("Not counted (at rank 12): wide")
    expect(page.locator(".uncounted")).to_contain_text("Not counted (over budget): long")


def test_a_crowded_group_needs_no_sideways_scroll(enter, page):
    result = enter("affine")
    for count in (4, 8, 12):
        rows = [judged(result, f"{number}{'W' * 90}", (-0.5, 0.1)) for number in range(count)]
        page.goto(write_report(standings(rows), Path().resolve(), [])[-1].as_uri())
        for width in (1280, 390):
            page.set_viewport_size({"width": width, "height": 700})
            expect(page.locator(".group td.chip:visible")).to_have_count(count)
            assert overflowing(page) == []


def test_the_overview_sets_old_and_unchecked_rows_apart(enter, cli, page):
    enter("affine"), enter("affine", name="long", epochs=3)
    shutil.copy(ROOT / "tests/stored/result-v1.json", "board/results")
    cli("report", "--board", "board")
    page.goto(Path("board/leaderboard.html").resolve().as_uri())
    current, older = page.locator(".scorecard").all()
    expect(older).to_contain_text("older, weaker baseline")
    expect(older).to_contain_text("synthetic-market/autoencode")
    expect(current.locator("thead th")).to_have_text(["Task", "affine"])
    current.get_by_role("link").click()
    expect(page.get_by_label("Unchecked results")).to_contain_text("long")
    expect(page.locator("#contest .notes").last).to_contain_text("“One linear encoder")


def test_the_page_gives_words_links_forms_and_a_download(enter, page):
    task = register_task("my/own", entries.Curves(), rank=2, description="<i>Curves", credit="Me")
    about = {"author": "<b>A", "link": "https://example.org/a?b='c'", "description": "<u>Small"}
    result = enter("affine", task=task, epochs=1, **about)
    forms = {"dense": 0.5, "<s>3×3 convolution": 0.25}
    result = result.model_copy(update={"form": "<s>3×3 convolution", "forms": forms})
    _, table, html = write_report(standings([result]), Path().resolve(), [])
    page.goto(html.as_uri())
    for text in ("<i>Curves", "by <b>A", "<u>Small", "its pictures. Me", "mean squared error"):
        expect(page.locator("#contest")).to_contain_text(text)
    expect(page.get_by_role("link", name="affine")).to_have_attribute("href", about["link"])
    assert page.locator(".forms td:first-child").all_text_contents() == [*reversed(forms)]
    with page.expect_download() as download:
        page.get_by_text("Download CSV").click()
    assert download.value.path().read_bytes() == table.read_bytes()


def test_a_report_on_one_task_leaves_the_full_report_alone(enter, cli):
    enter("affine"), enter("affine", task="synthetic-market/autoencode", epochs=1)
    cli("report", "--board", "board")
    full = {path: path.read_bytes() for path in Path("board").glob("leaderboard.*")}
    assert "synthetic" not in cli("report", "--board", "board", "--task", "curve/denoise").out
    assert (len(full), full) == (3, {path: path.read_bytes() for path in full})
    assert "synthetic" not in Path("board/reports/curve-denoise/leaderboard.md").read_text()


def test_submit_marks_its_row_and_ends_with_the_verdict(enter, cli):
    enter("affine", name="界" * 100, seeds=2), enter(predictions=entries.curve(70, 0)[0], rank=2)
    said = cli("submit", "mlp", "--task", "entries.py:task", "--board", "board")
    *table, saved, verdict = said.out.splitlines()
    assert max(map(cell_len, table)) <= 100
    assert [line.split()[1:3] for line in table if line.startswith(">")] == [["1", "mlp"]]
    assert saved.startswith("Saved")
    assert re.fullmatch(r"mlp trails the baseline of rank 2.*: gap \+.*; place 1\.", verdict)


def test_ten_thousand_results(enter, page):
    result = enter("affine")
    many = [result.model_copy(update={"name": f"model {number}"}) for number in range(10_000)]
    page.goto(write_report(standings(many), Path().resolve(), [])[-1].as_uri())
    assert page.locator(".results tbody tr").count() == 200
    page.get_by_text("Show all 10003 rows").click()
    assert page.locator(".results tbody tr").count() == 10_003


def test_an_empty_board(cli, page):
    Path("empty").mkdir()
    assert "no results yet" in cli("report", "--board", "empty").out
    page.goto(Path("empty/leaderboard.html").resolve().as_uri())
    expect(page.get_by_text("no results yet")).to_be_visible()
