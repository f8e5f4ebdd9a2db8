"""The manual's pages, and the code and output that they show."""

import re

from tests.processes import ROOT

PAGES = [
    *sorted(ROOT.glob("*.md")),
    ROOT / "leaderboards/README.md",
    *sorted(ROOT.glob("docs/*.md")),
]
BLOCK = re.compile(r'(<!-- not run: .+? -->\n)?```(\w+)(?: title="(.+?)")?\n((?s:.*?))```')


def blocks(page):
    """The language, file name and content of each block that is to be run or checked."""
    return [block[1:] for block in BLOCK.findall(page.read_text()) if not block[0]]


def without_numbers(text):
    return " ".join(re.sub(r"[-+]?\w*\d[\w.,]*", "0", text).split())


def assert_printed(shown, printed):
    """Word for word. A trained network's figures differ from one machine to another."""
    for line in shown.splitlines():
        if line.strip() != "...":
            assert without_numbers(line) in without_numbers(printed), f"{line}\nnot in\n{printed}"
