"""Results and boards in Weights & Biases."""

import base64
import io
import os
from typing import Any

from linbench.errors import LinbenchError, import_extra
from linbench.leaderboard.rendering.words import GALLERY
from linbench.leaderboard.results.result import Result
from linbench.leaderboard.results.standings import Contest, find_row, flat_row, flat_rows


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


def log_result(run: Any, result: Result, contests: list[Contest]) -> None:
    """Log a result's row and picture. `contests`, its board's standings, give it its place."""
    import wandb
    from PIL import Image

    config = result.model_dump(mode="json", include={"task", "task_version", "source", "settings"})
    run.config.update(config, allow_val_change=True)
    contest, row = find_row(contests, result)
    for key, value in flat_row(contest, row).items():
        if value is not None or key in row.metrics:  # a metric that is left out keeps its key
            run.summary[f"linbench/test_{key}"] = value
    if result.gallery:
        picture = Image.open(io.BytesIO(base64.b64decode(result.gallery))).convert("RGB")
        run.log({"linbench/test_reconstructions": wandb.Image(picture, caption=", ".join(GALLERY))})


def log_board(run: Any, contests: list[Contest]) -> None:
    import wandb

    rows = flat_rows(contests)
    table = wandb.Table(list(rows[0]) if rows else [], [list(row.values()) for row in rows])
    run.log({"linbench/leaderboard": table})
