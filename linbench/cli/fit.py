"""Fit the optimal linear map to a user's own files."""

import math
from pathlib import Path
from typing import Annotated, Any

from typer import Argument, Option

from linbench.cli.common import AsJson, answer
from linbench.errors import LinbenchError

_FILE = ".npy, .npz, CSV, xlsx or NetCDF, a sample to a row; file:name picks an array."


def fit(
    inputs: Annotated[str, Argument(help=_FILE)],
    targets: Annotated[str | None, Argument(help="Likewise. Without it, autoencode.")] = None,
    rank: Annotated[int | None, Option(help="By default, all that the data supports.")] = None,
    ridge: Annotated[
        str | None, Option(help="A number or auto; by default auto with --holdout, else 0.")
    ] = None,
    affine: Annotated[bool, Option("--affine/--linear", help="With a bias, or without.")] = True,
    holdout: Annotated[
        float, Option(help="The fraction of the samples to score on: the last ones.")
    ] = 0.0,
    shuffle: Annotated[bool, Option("--shuffle", help="Hold out random samples instead.")] = False,
    plot: Annotated[
        Path | None, Option(metavar="FILE", help="Draw the curve: .png, .svg or .pdf.")
    ] = None,
    save: Annotated[
        Path | None, Option(metavar="FILE", help="Write the map, for linbench.load.")
    ] = None,
    overwrite: Annotated[
        bool, Option("--overwrite", help="Let --plot and --save replace files.")
    ] = False,
    memory_gb: Annotated[
        float | None, Option(help="By default half of the machine's memory.")
    ] = None,
    sample_dim: Annotated[str | None, Option(help="The NetCDF dimension of the samples.")] = None,
    header: Annotated[bool | None, Option(help="Whether a table's first row holds names.")] = None,
    index: Annotated[
        bool | None, Option(help="Whether a table's first column holds labels.")
    ] = None,
    decimal: Annotated[str | None, Option(help="A table's decimal mark.")] = None,
    encoding: Annotated[str | None, Option(help="Of a text file that is not Unicode.")] = None,
    json: AsJson = False,
) -> None:
    """Fit the optimal linear map to your own data, and print its error by rank."""
    if not 0 <= holdout < 1:
        raise LinbenchError(f"--holdout is {holdout}. Pass a fraction from 0 to below 1.")
    for path in (plot, save):
        if path and path.exists() and not overwrite:
            raise LinbenchError(f"{path} exists. Choose another file, or pass --overwrite.")
    import numpy as np

    import linbench
    from linbench import plots
    from linbench.files.arrays import parse_array_spec, read_array

    if plot:
        plots.format_of(plot)
    options: dict[str, Any] = {
        "sample_dim": sample_dim,
        "header": header,
        "index": index,
        "decimal": decimal,
        "encoding": encoding,
    }
    specs = [parse_array_spec(spec) for spec in (inputs, targets) if spec is not None]
    train, held_out = _split(
        [read_array(p, variable=name, **options) for p, name in specs], holdout, shuffle
    )
    chosen = _ridge(ridge or ("auto" if held_out else "0"))
    baseline = linbench.fit(*train, rank=rank, affine=affine, ridge=chosen, memory_gb=memory_gb)
    curves = {"train": baseline.rank_curve()}
    if held_out:
        curves["holdout"] = baseline.rank_curve(*held_out)

    lines = [
        f"{len(train[0]):,} training samples, {baseline.input_shape} to {baseline.output_shape}, "
        f"{'affine' if affine else 'linear'}, ridge {baseline.ridge:.3g}. Rank 0 predicts "
        f"{'the training mean' if affine else 'zero'}.",
        "Rank" + "".join(f"{name + ' MSE':>14}" for name in curves),
    ]
    spaced = np.geomspace(1, max(baseline.rank, 1), 16).round().astype(int).tolist()
    for row in range(baseline.rank + 1) if baseline.rank <= 30 else sorted({0, *spaced}):
        lines.append(f"{row:4}" + "".join(f"{curve[row]:14.6e}" for curve in curves.values()))
    if not baseline.unique:
        lines.append("Another map of this rank is just as good: two directions tie at the cut.")
    if save:
        baseline.save(save)
    if plot:
        plots.save(plots.error_by_rank(curves), plot)
    lines += [f"Wrote {path}" for path in (save, plot) if path]
    value = {
        key: getattr(baseline, key) for key in ("rank", "ridge", "affine", "unique", "samples")
    }
    for name, curve in curves.items():
        value |= {f"{name}_mse": float(curve[-1]), f"{name}_curve": curve.tolist()}
    answer("\n".join(lines), value, json)


def _ridge(text: str) -> Any:
    try:
        return float(text)
    except ValueError:
        return text


def _split(arrays: list[Any], fraction: float, shuffle: bool) -> tuple[list[Any], list[Any]]:
    import numpy as np

    from linbench.baseline.samples import as_pair, check_finite

    if not fraction:
        return arrays, []
    check_finite(*as_pair(arrays[0], arrays[-1]))
    count = len(arrays[0])
    kept = count - math.ceil(round(count * fraction, 6))
    if kept < 1:
        raise LinbenchError(f"--holdout {fraction} leaves none of the {count} samples. Lower it.")
    if shuffle:
        order = np.random.default_rng(0).permutation(count)
        arrays = [array[order] for array in arrays]
    return [array[:kept] for array in arrays], [array[kept:] for array in arrays]
