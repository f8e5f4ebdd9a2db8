"""Fit the optimal linear map to a user's own files."""

import enum
from pathlib import Path
from typing import Annotated, Any

from typer import Argument, Option

from linbench.cli.common import AsJson, answer
from linbench.errors import LinbenchError

_FILE = (
    "A table, a NumPy, NetCDF, HDF5, MATLAB, Zarr, Parquet or torch file, or a folder of images. "
    "FILE:NAME picks an array, a sheet or columns. FILE:u,v takes arrays as channels, and "
    "'FILE:*/u' takes one from each group as trajectories."
)
_COLUMNS = "By name, or by number from 1. Repeat the option, or use commas."
_FORECAST_HOLDOUT = 0.2


class Form(enum.StrEnum):
    DENSE = "dense"
    AUTO = "auto"


class SplitBy(enum.StrEnum):
    TIME = "time"
    TRAJECTORY = "trajectory"


def _columns(purpose: str) -> Any:
    return Option(metavar="COLUMN", help=f"{purpose} {_COLUMNS}")


def fit(
    inputs: Annotated[str, Argument(help=_FILE)],
    targets: Annotated[
        str | None, Argument(help="Likewise. By default the inputs are their own targets.")
    ] = None,
    rank: Annotated[int | None, Option(help="By default, all that the data supports.")] = None,
    form: Annotated[
        Form | None,
        Option(help="auto searches the forms of map. It is the default for a forecast."),
    ] = None,
    ridge: Annotated[
        str | None,
        Option(
            help="For the dense form: a number or auto; by default auto with --holdout, else 0."
        ),
    ] = None,
    affine: Annotated[bool, Option("--affine/--linear", help="With a bias, or without.")] = True,
    holdout: Annotated[
        float | None,
        Option(help="The fraction to score on: the last samples. By default 0; 0.2 in a forecast."),
    ] = None,
    shuffle: Annotated[bool, Option("--shuffle", help="Hold out random samples instead.")] = False,
    lookback: Annotated[
        int | None, Option(help="Forecast a series, from so many of its last steps.")
    ] = None,
    horizon: Annotated[int | None, Option(help="How many steps to forecast; by default 1.")] = None,
    rollout: Annotated[
        int | None,
        Option(
            metavar="STEPS",
            min=1,
            help="Also feed the map its own forecasts for so many steps, on the held-out part.",
        ),
    ] = None,
    trajectories: Annotated[
        str | None,
        Option(
            metavar="COLUMNS|AXIS",
            help="What tells several series in one file apart. Part columns with commas.",
        ),
    ] = None,
    split_by: Annotated[
        SplitBy, Option(help="Hold out the end of each trajectory, or the last trajectories.")
    ] = SplitBy.TIME,
    target: Annotated[list[str] | None, _columns("Predict only these columns.")] = None,
    drop: Annotated[list[str] | None, _columns("Leave these columns out.")] = None,
    keep: Annotated[list[str] | None, _columns("These columns are data, not labels.")] = None,
    missing: Annotated[
        list[float] | None, Option(metavar="VALUE", help="A number that marks a missing value.")
    ] = None,
    plot: Annotated[
        Path | None,
        Option(metavar="FILE", help="Draw the errors: .png, .svg or .pdf. A forecast always does."),
    ] = None,
    save: Annotated[
        Path | None, Option(metavar="FILE", help="Write the map, for linbench.load.")
    ] = None,
    overwrite: Annotated[
        bool, Option("--overwrite", help="Let --plot and --save replace files.")
    ] = False,
    memory_gb: Annotated[
        float | None, Option(help="By default half of what this process may use.")
    ] = None,
    sample_dim: Annotated[
        str | None, Option(help="The axis of the samples, by name or by number from 0.")
    ] = None,
    channel_dim: Annotated[
        str | None, Option(help="The axis of the channels, if it is not a sample's first.")
    ] = None,
    header: Annotated[bool | None, Option(help="Whether a table's first row holds names.")] = None,
    header_rows: Annotated[
        int | None, Option(min=0, help="How many rows a table's header has.")
    ] = None,
    index: Annotated[
        bool | None, Option(help="Whether a table's first column holds labels.")
    ] = None,
    by_position: Annotated[
        bool, Option("--by-position", help="Take samples as they stand, whatever their labels.")
    ] = False,
    decimal: Annotated[str | None, Option(help="A table's decimal mark.")] = None,
    encoding: Annotated[str | None, Option(help="Of a text file that is not Unicode.")] = None,
    json: AsJson = False,
) -> None:
    """Fit the optimal linear map to your own data, or forecast it, and print the error."""
    forecast = lookback is not None
    if holdout is None:
        holdout = _FORECAST_HOLDOUT if forecast else 0.0
    form = form or (Form.AUTO if forecast and ridge is None else Form.DENSE)
    for wrong, message in (
        (not 0 <= holdout < 1, f"--holdout is {holdout}. Pass a fraction from 0 to below 1."),
        (horizon is not None and not forecast, "--horizon needs --lookback: the steps to look at."),
        (rollout and not forecast, "--rollout needs --lookback: the steps to look at."),
        (rollout and not holdout, "--rollout is scored on held-out steps. Raise --holdout."),
        (
            rollout and (target or targets),
            "--rollout feeds every column back in. Leave out the targets, or --drop the others.",
        ),
        (shuffle and forecast, "A forecast holds out the last steps. Leave out --shuffle."),
        (target and targets, "Pass --target or a file of targets, not both."),
        (
            form == Form.AUTO and ridge not in (None, "auto"),
            "Pass --ridge or --form auto, not both.",
        ),
        (split_by != SplitBy.TIME and not trajectories, "--split-by needs --trajectories."),
        (shuffle and trajectories, "Trajectories are held out in order. Leave out --shuffle."),
    ):
        if wrong:
            raise LinbenchError(message)
    for path in (plot, save):
        if path and path.exists() and not overwrite:
            raise LinbenchError(f"{path} exists. Choose another file, or pass --overwrite.")

    import linbench
    from linbench import plots
    from linbench.cli.fit import figures, reading, rolling, splitting, summary
    from linbench.files.labelled import Layout

    if plot:
        plots.format_of(plot)
    layout = Layout(
        sample_dim=sample_dim,
        trajectories=trajectories,
        channel_dim=channel_dim,
        series=forecast,
        header=header if header_rows is None else header_rows,
        index=index,
        keep=keep or (),
        drop=drop or (),
        decimal=decimal,
        encoding=encoding,
    )
    horizon = 1 if horizon is None else horizon
    window = None if lookback is None else reading.Window(lookback, horizon)
    limits = reading.Limits(window, form == Form.DENSE, rank, memory_gb)
    x, y = reading.Source(layout, missing or (), by_position, limits).read(
        inputs, targets, target or ()
    )
    by: Any = split_by.value
    if lookback is None:
        data = splitting.as_pairs(x, y, holdout, shuffle, by)
    else:
        data = splitting.as_windows(x, y, lookback, horizon, holdout, by, memory_gb)

    windows = None
    if rollout and lookback:
        windows = rolling.held_out_rollouts(x, lookback, rollout, holdout, by)

    options: dict[str, Any] = {"form": form.value, "mask": data.train.mask}
    if form == Form.DENSE:
        options["ridge"] = _ridge(ridge or ("auto" if holdout else "0"))
    baseline = linbench.fit(
        data.train.inputs,
        data.train.targets,
        rank=rank,
        affine=affine,
        memory_gb=memory_gb,
        **options,
    )
    result = summary.Summary.of(baseline, data)
    rolled = None if windows is None else rolling.RolloutErrors.of(baseline, windows)
    if save:
        baseline.save(save)
    if forecast:
        plot = plot or _unused_name(reading.stem(inputs))
    if plot:
        plots.save(figures.draw(result, rolled), plot)
    lines, value = result.lines(), result.value()
    if rolled is not None:
        lines, value = lines + rolled.lines(), value | rolled.value()
    lines += [f"Wrote {path}" for path in (save, plot) if path]
    answer("\n".join(lines), value | {"plot": plot and str(plot)}, json)


def _ridge(text: str) -> Any:
    try:
        return float(text)
    except ValueError:
        return text


def _unused_name(stem: str) -> Path:
    """A name for the plot in the current folder, which no file has yet."""
    path, number = Path(f"{stem}-forecast.png"), 1
    while path.exists():
        number += 1
        path = Path(f"{stem}-forecast-{number}.png")
    return path
