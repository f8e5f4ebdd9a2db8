"""Write examples/tutorial.ipynb from docs/tutorial.md, which is its only source."""

import posixpath
import re
from pathlib import Path

import nbformat
from nbformat.v4 import new_code_cell, new_markdown_cell, new_notebook

ROOT = Path(__file__).parents[2]
NOTEBOOK = ROOT / "examples/tutorial.ipynb"
CODE = re.compile(r"^```python\n(.*?)^```\n", re.MULTILINE | re.DOTALL)
OUTPUT = re.compile(r"^```text\n(?s:.*?)^```\n|^!\[.*\n", re.MULTILINE)  # the cells make their own
LINK = re.compile(r"(?<=\]\()(?!https:)[^)]+")


def from_examples(link: re.Match) -> str:
    return posixpath.relpath(f"/docs/{link[0]}", "/examples")


def tutorial() -> nbformat.NotebookNode:
    pieces = CODE.split(OUTPUT.sub("", (ROOT / "docs/tutorial.md").read_text("utf-8")))
    cells = [
        new_code_cell(piece.strip(), id=f"code-{place}")
        if place % 2
        else new_markdown_cell(LINK.sub(from_examples, piece.strip()), id=f"text-{place}")
        for place, piece in enumerate(pieces)
        if piece.strip()
    ]
    kernel = {"name": "python3", "display_name": "Python 3", "language": "python"}
    return new_notebook(cells=cells, metadata={"kernelspec": kernel})


if __name__ == "__main__":
    nbformat.write(tutorial(), NOTEBOOK)
