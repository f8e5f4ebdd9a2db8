"""The rendered board. The page is tested in Chromium."""

import csv
import shutil
from pathlib import Path

import pytest
from markdown_it import MarkdownIt
from playwright.sync_api import expect, sync_playwright

from linbench.leaderboard.rendering.report import write_report
from linbench.leaderboard.results.standings import standings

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
    return page.locator("tbody tr:not(.reference) td:nth-child(2)").all_text_contents()


def test_the_page(board, page):
    results, _ = board
    page.set_viewport_size({"width": 360, "height": 700})
    page.goto(Path("board/leaderboard.html").resolve().as_uri())
    assert names(page) == [result.name for result in results]
    expect(page.get_by_text("<b>lost</b>: The model's predictions hold NaN")).to_be_visible()
    assert page.evaluate("document.documentElement.scrollWidth") <= 360
    assert page.evaluate("[...document.images].map(it => it.naturalWidth > 0)") == [True] * 4
    heights = page.locator(".mark circle").evaluate_all("all => all.map(it => it.cy.baseVal.value)")
    assert (len(set(heights)), heights) == (6, sorted(heights))

    for key in ["Tab"] * 4 + ["Enter"]:  # the task, the table, "#", "Model"
        page.keyboard.press(key)
    assert names(page) == sorted(NAMES)
    page.keyboard.press("Space")
    assert names(page) == sorted(NAMES, reverse=True)

    page.get_by_label("Task").press("ArrowDown")
    expect(page.locator("h2")).to_have_text("synthetic-market/autoencode")
    page.reload()
    assert names(page) == ["mlp"]


def test_ten_thousand_results(enter, page):
    result = enter("affine")
    many = [result.model_copy(update={"name": f"model {number}"}) for number in range(10_000)]
    page.goto(write_report(standings(many), Path().resolve(), [])[-1].as_uri())
    assert page.locator("tbody tr").count() == 200
    page.get_by_text("Show all 10002 rows").click()
    assert page.locator("tbody tr").count() == 10_002


def test_an_empty_board(cli, page):
    Path("empty").mkdir()
    assert "no results yet" in cli("report", "--board", "empty").out
    page.goto(Path("empty/leaderboard.html").resolve().as_uri())
    expect(page.get_by_text("no results yet")).to_be_visible()
