"""The manual's code runs and prints what the manual shows, and its links lead somewhere."""

import importlib
import re
import shlex
from pathlib import Path

import pytest
import yaml

import linbench
from tests.pages import PAGES, blocks
from tests.printed import assert_printed
from tests.processes import ROOT


@pytest.mark.parametrize("page", [p for p in PAGES if blocks(p)], ids=lambda page: page.name)
def test_code(page, cli, capfd, offline_wandb, monkeypatch, tmp_path):
    monkeypatch.syspath_prepend(tmp_path)
    names, printed = {"__name__": "page"}, []
    for language, file, code in blocks(page):
        if file:
            Path(file).write_text(code)
        elif language == "python":
            exec(compile(code, page.name, "exec"), names)
            printed += capfd.readouterr()
        elif language == "sh":
            for line in code.splitlines():
                program, *arguments = shlex.split(line, comments=True)
                assert program == "linbench"
                printed += cli(*arguments)
        elif language == "text":
            assert_printed(code, "\n".join(printed))
            printed.clear()


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_links(page):
    for file, anchor in re.findall(r"\]\((?!https:)([^)#]*)#?([^)]*)\)", page.read_text()):
        target = page.parent / file if file else page
        assert target.exists()
        if anchor:
            headings = re.findall("^#+ (.*)", target.read_text().lower(), re.MULTILINE)
            assert anchor in [re.sub(r"[^\w -]", "", it).replace(" ", "-") for it in headings]


@pytest.mark.parametrize("package", ["", ".data", ".leaderboard", ".models"])
def test_every_exported_name_is_listed(package):
    reference, api = ((ROOT / "docs" / name).read_text() for name in ("reference.md", "api.md"))
    for name in importlib.import_module(f"linbench{package}").__all__:
        assert f"`{name}`" in reference
        assert f"::: linbench{package}.{name}\n" in api


def test_the_citation_and_the_changelog_are_of_this_release():
    citation = yaml.safe_load((ROOT / "CITATION.cff").read_text())
    latest = re.search("^## (.*)", (ROOT / "CHANGELOG.md").read_text(), re.MULTILINE)[1]
    assert citation["version"] == latest == linbench.__version__
