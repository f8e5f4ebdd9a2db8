"""Results and boards in Weights & Biases."""

import base64
import io
import os
from typing import TYPE_CHECKING, Any

from linbench.errors import LinbenchError, import_extra
from linbench.leaderboard.rendering.words import GALLERY
from linbench.leaderboard.results.result import Result
from linbench.leaderboard.results.standings import Contest, find_row, flat_row, flat_rows

if TYPE_CHECKING:
    from linbench.comparison.examples import Examples


def new_run(name: str) -> Any:
    """Start a run in the project that WANDB_PROJECT names, else in "linbench"."""
    wandb = import_extra("wandb", "wandb")
    try:
        return wandb.init(
            project=os.environ.get("WANDB_PROJECT", "linbench"), name=name, reinit="create_new"
        )
    except wandb.Error as error:
        raise LinbenchError(
            f"W&B did not start ({error}). Run `wandb login`, or set WANDB_MODE=offline."
        ) from error


def new_logger(name: str) -> Any:
    from lightning.pytorch.loggers import WandbLogger

    return WandbLogger(experiment=new_run(name))


def log_result(
    run: Any, result: Result, contests: list[Contest], examples: "Examples | None" = None
) -> None:
    """Log a result's row and picture.

    Args:
        contests: The standings of its board, which give it its place.
        examples: Of the test split. Without them, the result's own thumbnails are shown.
    """
    import wandb
    from PIL import Image

    from linbench.plots.output import pixels
    from linbench.plots.samples import unlike_samples

    config = result.model_dump(mode="json", include={"task", "task_version", "source", "settings"})
    run.config.update(config, allow_val_change=True)
    contest, row = find_row(contests, result)
    for key, value in flat_row(contest, row).items():
        if value is not None or key in row.metrics:  # a metric that is left out keeps its key
            run.summary[f"linbench/test_{key}"] = value
    name = "linbench/test_reconstructions"
    if examples is not None and examples.unlike:
        run.log({name: wandb.Image(pixels(unlike_samples(examples, "test")))})
    elif result.gallery:
        picture = Image.open(io.BytesIO(base64.b64decode(result.gallery))).convert("RGB")
        run.log({name: wandb.Image(picture, caption=", ".join(GALLERY))})


def log_board(run: Any, contests: list[Contest]) -> None:
    import wandb

    rows = flat_rows(contests)
    table = wandb.Table(list(rows[0]) if rows else [], [list(row.values()) for row in rows])
    run.log({"linbench/leaderboard": table})
