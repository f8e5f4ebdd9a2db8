"""Every use of Lightning's private parts. If a release of Lightning breaks linbench, look here."""

from collections.abc import Callable
from typing import Any

_EARLY_STOPPING_CHECK = "_run_early_stopping_check"


def logging_step(trainer: Any) -> int:
    """The step at which Lightning logs. `global_step` counts each optimiser's steps instead."""
    return trainer.fit_loop.epoch_loop._batches_that_stepped


def logger_prefix(logger: Any) -> str:
    return getattr(logger, "_prefix", "")


def active_loaders(trainer: Any, index: int) -> Any:
    """Those that made the present batch: one, or a collection laid out as the batch is."""
    combined = trainer._active_loop._combined_loader
    return combined.flattened[index] if combined._mode == "sequential" else combined.iterables


def optimizer_wrappers(trainer: Any) -> list[Any]:
    """What `LightningModule.optimizers()` hands out."""
    return getattr(trainer.strategy, "_lightning_optimizers", [])


def last_save(saver: Any) -> tuple[str, int]:
    """The path and the step of a `ModelCheckpoint`'s latest file."""
    return getattr(saver, "_last_checkpoint_saved", ""), getattr(
        saver, "_last_global_step_saved", 0
    )


def pause_early_stopping(monitor: Any) -> None:
    """Does nothing for a monitor that is no `EarlyStopping`."""
    if hasattr(monitor, _EARLY_STOPPING_CHECK):
        setattr(monitor, _EARLY_STOPPING_CHECK, _skip)


def resume_early_stopping(monitor: Any) -> None:
    if vars(monitor).get(_EARLY_STOPPING_CHECK) is _skip:
        delattr(monitor, _EARLY_STOPPING_CHECK)


def has_parent_process(trainer: Any) -> bool:
    """Whether the Trainer spawned or forked this process, and it is the one that reports back."""
    return not trainer.local_rank and hasattr(trainer.strategy.launcher, "get_extra_results")


def add_to_results(trainer: Any, extra: dict[str, Any]) -> None:
    """The launcher pickles these, and its parent process unpickles them."""
    launcher = trainer.strategy.launcher
    usual: Callable[[Any], dict[str, Any]] = launcher.get_extra_results
    launcher.get_extra_results = lambda trainer: usual(trainer) | extra


def _skip(trainer: Any) -> None:
    pass
