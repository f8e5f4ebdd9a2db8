"""What is logged: scalars, and for the loggers that can hold them, figures and tables."""

import re
import tempfile
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np
import torch

from linbench.baseline import Baselines, LinearBaseline
from linbench.callback.internals import logger_prefix, logging_step
from linbench.comparison import wording
from linbench.comparison.examples import Examples
from linbench.comparison.report import Report
from linbench.comparison.rollout.report import RolloutReport

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_LOGGED = ("model_mse", "baseline_mse", "dense_mse", "gap", "difference", "nonlinear_gap")
_NOT_BY_SPLIT = ("split", "rank", "train_floor_mse", "ridge")  # these have keys of their own
_CHARTED = 1000  # ranks, at most; W&B cuts a table off at 10,000 rows


def training_scalars(baselines: Baselines | None) -> dict[str, float]:
    if baselines is None:
        return {}
    scalars = {"rank": baselines.rank, "train_floor_mse": baselines.floor_mse}
    return {name: float(value) for name, value in scalars.items() if value is not None}


def held_out_scalars(
    reports: dict[int, Report], loaders: int, only: list[str] | None = None
) -> dict[str, float]:
    """The plain keys are the first loader's."""
    scalars: dict[str, float] = {}
    for loader, report in reports.items():
        endings = [f"/dataloader_idx_{loader}"] if loaders > 1 else []
        if loader == 0:
            endings.append("")
        values = {name: getattr(report, name) for name in _LOGGED} | report.measures
        if isinstance(report, RolloutReport):
            values |= {"ahead_until": report.ahead_until, "diverged_at": report.diverged_at}
        for name in only or values:
            if values[name] is not None:
                scalars |= {f"{report.split}_{name}{end}": float(values[name]) for end in endings}
    return scalars


def log_scalars(module: Any, prefix: str, scalars: dict[str, float]) -> list[str]:
    """Gives the keys that were logged."""
    for name, value in scalars.items():
        key = f"{prefix}/{name}"
        try:
            module.log(key, value, add_dataloader_idx=False, sync_dist=True, batch_size=1)
        except Exception:
            if "/dataloader_idx_" not in key:  # which early releases of Lightning reserve
                raise
            log_directly(module.trainer, prefix, {name: value}, logging_step(module.trainer))
    return [f"{prefix}/{name}" for name in scalars]


def log_directly(trainer: Any, prefix: str, scalars: dict[str, float], step: int) -> None:
    """For hooks and keys that `LightningModule.log` does not allow."""
    for name, value in scalars.items():
        trainer.callback_metrics[f"{prefix}/{name}"] = torch.tensor(value)
        for logger in trainer.loggers:
            logger.log_metrics({f"{prefix}/{name}": value}, step)


def log_report(
    loggers: list[Any],
    prefix: str,
    name: str,
    report: Report,
    baseline: LinearBaseline,
    examples: Examples | None,
    *,
    step: int,
    artifact: bool,
) -> None:
    """Send the verdict, the pictures and the tables to the loggers that can hold them.

    Args:
        name: The split's, with its loader's number if that is not the first.
        artifact: Also store the baseline in W&B.
    """
    tensorboards = _of_kind(loggers, "TensorBoardLogger")
    wandb_loggers = _of_kind(loggers, "WandbLogger")
    if not tensorboards and not wandb_loggers:
        return
    from linbench import plots

    key = f"{prefix}/{name}"
    figures = _figures(report, baseline, examples)
    pictures = {f"{key}_{end}": plots.pixels(figure) for end, figure in figures.items()}
    for logger in tensorboards:
        logger.experiment.add_text(_prefixed(logger, f"{key}_verdict"), str(report), step)
        for tag, picture in pictures.items():
            logger.experiment.add_image(_prefixed(logger, tag), picture, step, dataformats="HWC")
    for logger in wandb_loggers:
        import wandb

        images = {tag: wandb.Image(picture) for tag, picture in pictures.items()}
        logger.log_metrics(images | _tables(wandb, key, report), step)
        _log_summary(logger, key, report)
        _log_config(logger, prefix, report, baseline)
        if artifact:
            _log_artifact(logger, baseline)


def _of_kind(loggers: list[Any], class_name: str) -> list[Any]:
    """By name, since each of Lightning's two namespaces has its own logger classes."""
    return [it for it in loggers if class_name in (base.__name__ for base in type(it).__mro__)]


def _log_summary(logger: Any, key: str, report: Report) -> None:
    summary = {
        _prefixed(logger, f"{key}_{field}"): value
        for field, value in report.to_dict().items()
        if field not in _NOT_BY_SPLIT
    }
    logger.experiment.summary.update(summary)


def _log_config(logger: Any, prefix: str, report: Report, baseline: LinearBaseline) -> None:
    config = {
        "rank": report.rank,
        "ridge": report.ridge,
        "affine": baseline.affine,
        "train_samples": baseline.samples,
    }
    logger.experiment.config.update({_prefixed(logger, prefix): config}, allow_val_change=True)


def _log_artifact(logger: Any, baseline: LinearBaseline) -> None:
    run = logger.experiment
    label = re.sub(r"[^\w.-]", "-", _prefixed(logger, "baseline"), flags=re.ASCII)
    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder) / "baseline.safetensors"
        baseline.save(path)
        run.log_artifact(path, name=f"{label}-{run.id}", type="linear-baseline")


def _figures(
    report: Report, baseline: LinearBaseline, examples: Examples | None
) -> dict[str, "Figure"]:
    """By the ends of their keys."""
    from linbench import plots
    from linbench.plots.samples import unlike_samples

    if isinstance(report, RolloutReport):
        return {"rollout": plots.rollout(report)}
    marks = {f"model (rank {report.rank:,})": (report.rank, report.model_mse)}
    inputs = None if examples is None else examples.random_inputs
    if inputs is not None and inputs[0].numel() != len(baseline.input_mean):
        inputs = None  # of another size than in training, so their modes are not the baseline's
    figures = {
        "error_by_rank": plots.error_by_rank({"optimal linear": report.curve}, marks),
        "response": plots.response(baseline, inputs),
        "gap_breakdown": plots.gap_breakdown(report),
    }
    if examples is not None and examples.unlike:
        figures["reconstructions"] = unlike_samples(examples, report.split)
    return {name: figure for name, figure in figures.items() if figure is not None}


def _prefixed(logger: Any, key: str) -> str:
    """As the logger names its scalars, so that runs of several folds keep theirs apart."""
    prefix = logger_prefix(logger)
    return f"{prefix}{logger.LOGGER_JOIN_CHAR}{key}" if prefix else key


def _tables(wandb: Any, key: str, report: Report) -> dict[str, Any]:
    tables = {"comparison": _comparison(wandb, report)}
    if isinstance(report, RolloutReport):
        tables["by_lead_time"] = _by_lead_time(wandb, report)
    else:
        forms = [[form, mse, form == report.form] for form, mse in report.forms.items()]
        tables["forms"] = wandb.Table(columns=["form", "mse", "chosen"], data=forms)
        tables["rank_chart"] = _rank_chart(wandb, report)
    return {f"{key}_{name}": table for name, table in tables.items()}


def _comparison(wandb: Any, report: Report) -> Any:
    gap_low, gap_high = report.interval or (None, None)
    nonlinear_low, nonlinear_high = report.nonlinear_interval or (None, None)
    model = {
        "map": "model",
        "rank": report.rank,
        "mse": report.model_mse,
        "gap": report.gap,
        "gap_low": gap_low,
        "gap_high": gap_high,
        "verdict": wording.verdict(report),
        "nonlinear_gap": report.nonlinear_gap,
        "nonlinear_gap_low": nonlinear_low,
        "nonlinear_gap_high": nonlinear_high,
    }
    baseline = {"map": "optimal linear", "rank": report.rank, "mse": report.baseline_mse}
    mean = {"map": "training mean", "rank": 0, "mse": float(report.curve[0])}
    rows = [[row.get(column) for column in model] for row in (model, baseline, mean)]
    return wandb.Table(columns=list(model), data=rows)


def _rank_chart(wandb: Any, report: Report) -> Any:
    """The model is a level line that ends at its rank."""
    ranks = _charted_ranks(len(report.curve) - 1, report.rank)
    return wandb.plot.line_series(
        xs=[ranks, [0, report.rank]],
        ys=[report.curve[ranks].tolist(), [report.model_mse] * 2],
        keys=["optimal linear", f"model (rank {report.rank})"],
        title="MSE by rank",
        xname="rank",
    )


def _by_lead_time(wandb: Any, report: RolloutReport) -> Any:
    low, high = report.interval_by_lead_time.T
    columns: dict[str, Any] = {"gap": report.gap_by_lead_time, "gap_low": low, "gap_high": high}
    columns |= report.by_lead_time
    rows = []
    for index, candidate in enumerate(report.baseline_by_lead_time):
        values = [float(column[index]) for column in columns.values()]
        rows.append([index + 1, candidate, *(it if np.isfinite(it) else None for it in values)])
    return wandb.Table(columns=["lead", "baseline", *columns], data=rows)


def _charted_ranks(highest: int, own: int) -> list[int]:
    """All the low ranks, where the curve falls fastest, and an even spread of the others."""
    spread = np.linspace(0, highest, _CHARTED // 2).round().astype(int).tolist()
    return sorted({*range(min(_CHARTED // 2, highest)), *spread, min(own, highest)})
