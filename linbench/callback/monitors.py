"""Keep an evaluation that gave no gap from misleading, or stopping, what monitors the gap."""

from collections.abc import Collection
from typing import Any

import torch

from linbench.callback.internals import pause_early_stopping, resume_early_stopping


def drop_stale(trainer: Any, stem: str, fresh: Collection[str]) -> None:
    """Lightning would keep the last value of a key, such as `stem` + "gap", for ever."""
    metrics = trainer.callback_metrics
    for key in [key for key in metrics if key.startswith(stem) and key not in fresh]:
        del metrics[key]
    resume(trainer, stem)


def excuse_missing(trainer: Any, stem: str, fresh: Collection[str]) -> None:
    """A missing key is an error to its monitor. It gets NaN, and early stopping skips its turn."""
    for key, monitor in _monitors(trainer, stem):
        if key not in fresh:
            trainer.callback_metrics[key] = torch.tensor(torch.nan)
            pause_early_stopping(monitor)


def resume(trainer: Any, stem: str) -> None:
    for _, monitor in _monitors(trainer, stem):
        resume_early_stopping(monitor)


def _monitors(trainer: Any, stem: str) -> list[tuple[str, Any]]:
    candidates = [*trainer.callbacks, *trainer.lr_scheduler_configs]
    keys = [getattr(candidate, "monitor", None) for candidate in candidates]
    return [
        (key, candidate)
        for key, candidate in zip(keys, candidates, strict=True)
        if isinstance(key, str) and key.startswith(stem)
    ]
