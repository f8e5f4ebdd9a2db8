"""A report in a notebook, and in a paper."""

import base64
import io
import re
import shutil
import subprocess
from pathlib import Path

import numpy as np
import pytest
from PIL import Image

from linbench import Report

AWKWARD = "[a] b_c & 5% $d$ #1 {e} \\input ~ ^ <f|g>\n\nh"


def report(model=0.015, baseline=0.02, samples=50, **fields):
    spread = np.tile([0.5, 1.5], samples // 2)
    return Report(
        split="test",
        rank=2,
        train_floor_mse=None,
        ridge=0.0,
        curve=np.array([1.0, 0.1, baseline]),
        model_errors=model * spread,
        baseline_errors=baseline * spread,
        **fields,
    )


def pictures(page):
    found = re.findall(r'base64,(.+?)"', page)
    return [Image.open(io.BytesIO(base64.b64decode(content))) for content in found]


def test_a_row_holds_the_reports_figures():
    assert report(form="7×7 convolution").to_latex("U-Net") == (
        r"U-Net & 2 & 7$\times$7 convolution & $1.50 \times 10^{-2}$ & $2.00 \times 10^{-2}$ & "
        r"$-25.0\%$ ($-25.0\%$ to $-25.0\%$) & beats \\"
    )


def test_a_name_stays_text_in_its_own_cell():
    headings, row = report().to_latex(AWKWARD, header=True).splitlines()
    assert headings.count(" & ") == row.count(" & ") == 6
    assert row.split(" & ")[0] == (
        r"{[}a] b\_c \& 5\% \$d\$ \#1 \{e\} \textbackslash{}input \textasciitilde{} "
        r"\textasciicircum{} \textless{}f\textbar{}g\textgreater{} h"
    )


def test_notes_come_along_as_comments():
    lines = report(notes=("Caution: one\nand two",)).to_latex().splitlines()
    assert lines[:-1] == ["% Caution: one and two"]


@pytest.mark.parametrize(
    ("fields", "ending"),
    [
        ({"samples": 2}, r"& $-25.0\%$ & -- \\"),
        ({"baseline": 0.0}, r"& $0.00$ & -- & trails \\"),
        ({"model": np.nan}, r"& -- & $2.00 \times 10^{-2}$ & -- & trails \\"),
    ],
)
def test_what_is_missing_is_a_dash_and_still_shows(fields, ending):
    assert report(**fields).to_latex().endswith(ending)
    assert len(pictures(report(**fields)._repr_html_())) == 1


@pytest.mark.skipif(not shutil.which("pdflatex"), reason="needs pdflatex")
def test_latex_takes_the_rows():
    rows = report().to_latex(header=True), report(notes=(AWKWARD,), form="3×3").to_latex(AWKWARD)
    start = r"\documentclass{article}\begin{document}\begin{tabular}{lrlrrrl}"
    Path("table.tex").write_text("\n".join([start, *rows, r"\end{tabular}\end{document}"]))
    subprocess.run(["pdflatex", "-halt-on-error", "table.tex"], check=True, input=b"")


def test_a_notebook_gets_the_words_and_the_plots():
    page = report(notes=("<script>",), gap_by_channel=np.array([-0.5, 0.1]))._repr_html_()
    assert "<strong>The model beats the optimal linear map of rank 2" in page
    assert "&lt;script&gt;" in page
    assert [np.ptp(np.asarray(picture)) for picture in pictures(page)] == [255, 255]
