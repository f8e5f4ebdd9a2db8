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
