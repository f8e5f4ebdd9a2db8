"""The manual's code runs, and its links lead somewhere."""

import re
import shlex
from pathlib import Path

import pytest

from tests.processes import ROOT

PAGES = [ROOT / "README.md", ROOT / "leaderboards/README.md", *sorted((ROOT / "docs").glob("*.md"))]
BLOCK = re.compile(r'(<!-- not run: .+? -->\n)?```(\w+)(?: title="(.+?)")?\n((?s:.*?))```')


def blocks(page):
    return [block[1:] for block in BLOCK.findall(page.read_text()) if not block[0]]


@pytest.mark.parametrize("page", [p for p in PAGES if blocks(p)], ids=lambda page: page.name)
def test_code(page, cli, offline_wandb, monkeypatch, tmp_path):
    monkeypatch.syspath_prepend(tmp_path)
    names = {"__name__": "page"}
    for language, file, code in blocks(page):
        if file:
            Path(file).write_text(code)
        elif language == "python":
            exec(compile(code, page.name, "exec"), names)
        for line in code.splitlines() if language == "sh" else []:
            program, *arguments = shlex.split(line, comments=True)
            assert program == "linbench"
            cli(*arguments)


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_links(page):
    for file, anchor in re.findall(r"\]\((?!https:)([^)#]*)#?([^)]*)\)", page.read_text()):
        target = page.parent / file if file else page
        assert target.exists()
        if anchor:
            headings = re.findall("^#+ (.*)", target.read_text().lower(), re.MULTILINE)
            assert anchor in [re.sub(r"[^\w -]", "", it).replace(" ", "-") for it in headings]
