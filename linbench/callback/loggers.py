"""What is logged: scalars, and for the loggers that can hold them, figures and tables."""

import re
import tempfile
from pathlib import Path
from typing import Any

import numpy as np
import torch

from linbench.baseline import Baselines, LinearBaseline
from linbench.callback.internals import logger_prefix, logging_step
from linbench.comparison import wording
from linbench.comparison.examples import Examples
from linbench.comparison.report import Report
from linbench.comparison.rollout.report import RolloutReport

_LOGGED = ("model_mse", "baseline_mse", "dense_mse", "gap", "difference", "nonlinear_gap")
_COMPARISON_COLUMNS = (
    "map rank mse gap gap_low gap_high verdict nonlinear_gap nonlinear_gap_low nonlinear_gap_high"
).split()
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
    """`name` is the split's, with its loader's number if that is not the first."""
    # Each of Lightning's two namespaces has its own logger classes.
    kinds = [({kind.__name__ for kind in type(it).__mro__}, it) for it in loggers]
    wandb_loggers = [logger for names, logger in kinds if "WandbLogger" in names]
    tensorboards = [logger for names, logger in kinds if "TensorBoardLogger" in names]
    if not wandb_loggers and not tensorboards:
        return
    from linbench import plots

    key = f"{prefix}/{name}"
    figures = {f"{key}_{title}": it for title, it in _figures(report, baseline, examples).items()}
    for logger in tensorboards:
        logger.experiment.add_text(_prefixed(logger, f"{key}_verdict"), str(report), step)
        for tag, figure in figures.items():
            picture = plots.pixels(figure)
            logger.experiment.add_image(_prefixed(logger, tag), picture, step, dataformats="HWC")
    for logger in wandb_loggers:
        import wandb

        run = logger.experiment
        media = {tag: wandb.Image(plots.pixels(figure)) for tag, figure in figures.items()}
        logger.log_metrics(media | _tables(wandb, key, report), step)
        summary = {f"{key}_{field}": value for field, value in report.to_dict().items()}
        for field in ("split", "rank", "train_floor_mse", "ridge"):
            del summary[f"{key}_{field}"]
        run.summary.update({_prefixed(logger, field): value for field, value in summary.items()})
        config = {"rank": report.rank, "ridge": report.ridge, "affine": baseline.affine}
        run.config.update(
            {_prefixed(logger, prefix): config | {"train_samples": baseline.samples}},
            allow_val_change=True,
        )
        if artifact:
            with tempfile.TemporaryDirectory() as folder:
                baseline.save(path := Path(folder) / "baseline.safetensors")
                label = re.sub(r"[^\w.-]", "-", _prefixed(logger, "baseline"), flags=re.ASCII)
                run.log_artifact(path, name=f"{label}-{run.id}", type="linear-baseline")


def _figures(report: Report, baseline: LinearBaseline, shown: Examples | None) -> dict[str, Any]:
    from linbench import plots

    if isinstance(report, RolloutReport):
        return {"rollout": plots.rollout(report)}
    marks = {"model": (report.rank, report.model_mse)}
    figures = {
        "error_by_rank": plots.error_by_rank({"optimal linear": report.curve}, marks),
        "response": plots.response(baseline),
        "gap_breakdown": plots.gap_breakdown(report),
    }
    if shown is not None:
        predictions = {"baseline": shown.baseline, "model": shown.model}
        figures["reconstructions"] = plots.gallery(shown.inputs, shown.targets, predictions)
    return {title: figure for title, figure in figures.items() if figure is not None}


def _prefixed(logger: Any, key: str) -> str:
    """As the logger names its scalars, so that runs of several folds keep theirs apart."""
    prefix = logger_prefix(logger)
    return f"{prefix}{logger.LOGGER_JOIN_CHAR}{key}" if prefix else key


def _tables(wandb: Any, key: str, report: Report) -> dict[str, Any]:
    mean = float(report.curve[0])
    rows: list[list[Any]] = [
        ["model", report.rank, report.model_mse, report.gap, *(report.interval or (None, None))],
        ["optimal linear", report.rank, report.baseline_mse, None, None, None],
        ["training mean", 0, mean, None, None, None],
    ]
    judged = [
        wording.verdict(report),
        report.nonlinear_gap,
        *(report.nonlinear_interval or (None, None)),
    ]
    comparison = wandb.Table(
        columns=_COMPARISON_COLUMNS,
        data=[rows[0] + judged, *(row + [None] * len(judged) for row in rows[1:])],
    )
    if isinstance(report, RolloutReport):
        return {
            f"{key}_comparison": comparison,
            f"{key}_by_lead_time": _by_lead_time(wandb, report),
        }
    ranks = _charted_ranks(len(report.curve) - 1, report.rank)
    chart = wandb.plot.line_series(
        xs=[ranks, [0, report.rank]],
        ys=[report.curve[ranks].tolist(), [report.model_mse] * 2],
        keys=["optimal linear", f"model (rank {report.rank})"],
        title="MSE by rank",
        xname="rank",
    )
    forms = [[form, mse, form == report.form] for form, mse in report.forms.items()]
    tables = {
        "comparison": comparison,
        "forms": wandb.Table(columns=["form", "mse", "chosen"], data=forms),
        "rank_chart": chart,
    }
    return {f"{key}_{name}": table for name, table in tables.items()}


def _by_lead_time(wandb: Any, report: RolloutReport) -> Any:
    low, high = report.interval_by_lead_time.T
    columns: dict[str, Any] = {"gap": report.gap_by_lead_time, "gap_low": low, "gap_high": high}
    columns |= report.by_lead_time
    rows = [
        [
            lead + 1,
            kind,
            *(float(it[lead]) if np.isfinite(it[lead]) else None for it in columns.values()),
        ]
        for lead, kind in enumerate(report.baseline_by_lead_time)
    ]
    return wandb.Table(columns=["lead", "baseline", *columns], data=rows)


def _charted_ranks(highest: int, own: int) -> list[int]:
    """All the low ranks, where the curve falls fastest, and an even spread of the others."""
    spread = np.linspace(0, highest, _CHARTED // 2).round().astype(int).tolist()
    return sorted({*range(min(_CHARTED // 2, highest)), *spread, min(own, highest)})
