"""The columns of a table, with the text of each cell and the value to sort it by."""

from collections.abc import Callable
from typing import Any, NamedTuple

from linbench.leaderboard.rendering import words
from linbench.leaderboard.results.standings import Row, Table


class Cell(NamedTuple):
    text: str
    value: Any


Columns = dict[str, list[Cell]]  # by heading

_BLANK = Cell("", None)
_ALWAYS = ("#", "Model", "Verdict", "Gap", "MSE")


def columns(table: Table, rows: list[Row]) -> Columns:
    """The columns for these rows: first the verdict and every gap. Empty ones are left out."""
    metrics = list(dict.fromkeys(name for row in rows for name in row.metrics))
    found = [_cells(table, row, metrics) for row in rows]
    ranks = {row.values["rank"] for row in rows if row.result}
    declared = any("declared rank" in (row.values["unchecked"] or "") for row in rows)
    hidden = set()
    if table.rank is None:
        hidden.add("Matching rank")
    if not declared and ranks <= {table.rank or table.full_rank}:
        hidden.add("Rank")  # the table's title gives it
    return {
        heading: [line[heading] for line in found]
        for heading in found[0]
        if heading in _ALWAYS
        or (heading not in hidden and any(line[heading].text for line in found))
    }


def other_gaps(row: Row) -> dict[str, float]:
    """The row's gap on each scored split other than the test split."""
    return {
        name.removesuffix("_gap"): gap
        for name, gap in row.metrics.items()
        if name.endswith("_gap") and gap is not None
    }


def _cells(table: Table, row: Row, metrics: list[str]) -> dict[str, Cell]:
    values = row.values

    def cell(value: Any, form: str | Callable[[Any], str]) -> Cell:
        if value is None:
            return _BLANK
        return Cell(form(value) if callable(form) else format(value, form), value)

    # Format 1 recorded only the most epochs that could run.
    at_most = "≤ " if row.result and row.result.format_version == 1 else ""
    spread = "" if values["seed_std"] is None else f" ± {values['seed_std']:.1e}"
    gaps = [name for name in metrics if name.endswith("_gap")]
    return {
        "#": cell(values["place"], "d"),
        "Model": Cell(values["name"], values["name"].lower()),
        "Verdict": cell(words.verdict(row) or "none", "s"),
        "Gap": cell(values["gap"], words.percent),
        **{
            name.replace("_", " ").capitalize(): cell(row.metrics.get(name), words.percent)
            for name in gaps
        },
        "95% interval": cell(values["gap_high"], lambda it: words.interval(values["gap_low"], it)),
        "Rank": Cell(_rank_text(table, row), values["rank"]),
        "Nonlinear gap": Cell(
            words.nonlinear_gap(row, with_interval=True), values["nonlinear_gap"]
        ),
        "MSE": cell(values["mse"], ".4e"),
        "Own-rank gap": cell(values["own_rank_gap"], words.percent),
        "Tries": cell(values["tries"], ",d"),
        "Epochs": cell(values["epochs"], lambda it: f"{at_most}{it}"),
        "Seconds": cell(values["seconds"], ",.2f"),
        "Seeds": cell(values["seeds"], lambda it: f"{it}{spread}"),
        "Matching rank": cell(values["matching_rank"], "d")
        if values["matching_rank"] is not None
        else Cell("none", None),
        "Parameters": cell(values["parameters"], ",d"),
        "Batch size": cell(values["batch_size"], ",d"),
        "Learning rate": cell(values["learning_rate"], "g"),
    } | {name: cell(row.metrics.get(name), ".3g") for name in metrics if name not in gaps}


def _rank_text(table: Table, row: Row) -> str:
    rank = row.values["rank"]
    if table.rank is None and rank == table.full_rank:
        return "full"
    return f"{rank} declared" if row.values["rank_source"] == "declared" else str(rank)
