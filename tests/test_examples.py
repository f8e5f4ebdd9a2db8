import runpy

import nbformat
import pytest
from nbclient import NotebookClient

from tests.pages import BLOCK
from tests.printed import assert_printed
from tests.processes import ROOT, environment, python

NOTEBOOK = ROOT / "examples/tutorial.ipynb"


@pytest.mark.parametrize(
    "path", sorted((ROOT / "examples").glob("*.py")), ids=lambda path: path.name
)
def test_example(path, offline_wandb):
    said = python(path).stdout
    assert said.count("one sample: (16, 16) → (16, 16), 64 per batch; rank 3 (measured)") == 1
    assert said.count("The model beats the optimal linear map of rank 3") == 1
    if path.name == "existing_script.py":
        readme = BLOCK.findall((ROOT / "README.md").read_text())
        assert_printed(next(shown for _, kind, _, shown in readme if kind == "text"), said)


def test_the_notebook_is_the_tutorial():
    made = runpy.run_path(ROOT / "docs/tools/notebook.py")["tutorial"]()
    assert nbformat.read(NOTEBOOK, 4).cells == made.cells, "run python docs/tools/notebook.py"


def test_the_notebook_runs_and_shows_a_report():
    notebook = NotebookClient(nbformat.read(NOTEBOOK, 4)).execute(env=environment())
    outputs = [output for cell in notebook.cells for output in cell.get("outputs", [])]
    (shown,) = (it.data["text/html"] for it in outputs if it.output_type == "execute_result")
    assert "The model trails" in shown
    assert "data:image/png" in shown
    assert r"& beats \\" in "".join(output.get("text", "") for output in outputs)
