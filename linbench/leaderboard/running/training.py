"""Train a submitted model on the splits that it may see."""

import copy
import difflib
import inspect
import logging
import math
import re
import tempfile
import time
import warnings
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any, NamedTuple

import lightning.pytorch
import pytorch_lightning
import torch
from lightning.pytorch.loggers.logger import DummyLogger
from lightning.pytorch.plugins.environments import LightningEnvironment
from pytorch_lightning.plugins.environments import LightningEnvironment as OlderEnvironment
from torch import Tensor, nn
from typing_extensions import override

from linbench.baseline import LinearBaseline
from linbench.callback.callback import OptimalBaselineCallback
from linbench.data.base import Split, SplitDataModule
from linbench.errors import LinbenchError
from linbench.leaderboard.results.result import Settings
from linbench.leaderboard.running.predicting import forward
from linbench.leaderboard.running.splits import TaskData

OnEpoch = Callable[[float | None], None]  # told the validation gap

_LEARNING_RATE = 1e-3  # of Adam, unless the submission gives one

# Trainer options that the runner sets, and a submission may not.
_RUNNERS_OWN = {
    "logger": False,
    "enable_checkpointing": False,
    "enable_progress_bar": False,
    "enable_model_summary": False,
    "num_sanity_val_steps": 0,
}
_ENVIRONMENTS = {lightning.pytorch: LightningEnvironment, pytorch_lightning: OlderEnvironment}
_ALSO_THE_RUNNERS = "callbacks max_epochs min_epochs min_steps default_root_dir plugins".split()


class Trained(NamedTuple):
    epochs: int  # that ran
    seconds: float


def device_for(options: dict[str, Any]) -> torch.device:
    """The device of a Trainer with these options. It raises for options that are not allowed."""
    return _trainer(lightning.pytorch, options).strategy.root_device


def processes_for(options: dict[str, Any]) -> int:
    trainer = _trainer(lightning.pytorch, options)
    return trainer.num_devices * trainer.num_nodes


def is_first_process(options: dict[str, Any]) -> bool:
    """Under DDP every process runs the submission, and only this one reports."""
    return _trainer(lightning.pytorch, options).is_global_zero


def check_option_names(options: dict[str, Any]) -> None:
    """Refuse unknown options, and those that the runner sets. This needs no device."""
    if taken := options.keys() & {*_RUNNERS_OWN, *_ALSO_THE_RUNNERS}:
        raise LinbenchError(f"The runner sets the Trainer's {min(taken)} itself. Leave it out.")
    known = inspect.signature(lightning.pytorch.Trainer).parameters
    for name in sorted(options.keys() - known.keys()):
        guess = "".join(f" Did you mean {it}?" for it in difflib.get_close_matches(name, known, 1))
        raise LinbenchError(
            f"The Trainer refuses the option {name}, which it does not have.{guess}"
        )


def trains_itself(model: nn.Module) -> bool:
    return isinstance(model, lightning.pytorch.LightningModule | pytorch_lightning.LightningModule)


def train(
    model: nn.Module,
    data: TaskData,
    baseline: LinearBaseline,
    settings: Settings,
    *,
    seed: int,
    on_epoch: OnEpoch,
    logger: Any = None,
) -> Trained:
    """Train in place. A LightningModule trains itself; others keep their best validation epoch."""
    if not any(parameter.requires_grad for parameter in model.parameters()):
        return Trained(0, 0.0)
    older = isinstance(model, pytorch_lightning.LightningModule)
    namespace = pytorch_lightning if older else lightning.pytorch
    comparison = OptimalBaselineCallback(
        baseline=baseline, rank=baseline.rank, pair=tuple, predict=forward, verbose=False
    )
    system: Any = (
        model
        if trains_itself(model)
        else _Regression(model, settings.learning_rate or _LEARNING_RATE)
    )
    splits = _OpenSplits(data, settings.batch_size or data.batch_size, seed)
    # A module may bring a ModelCheckpoint of its own, which needs checkpointing enabled.
    saves = type(system).configure_callbacks is not namespace.LightningModule.configure_callbacks
    with tempfile.TemporaryDirectory() as folder, _quiet():
        count = Path(folder, "epochs")  # a file, since ddp_spawn trains in other processes
        trainer = _trainer(
            namespace,
            settings.trainer,
            callbacks=[comparison, _Watcher(comparison, on_epoch, system is not model, count)],
            max_epochs=settings.epochs,
            default_root_dir=folder,
            logger=[_SilentLogger(folder), *filter(None, [logger])],
            enable_checkpointing=saves,
        )
        start = time.perf_counter()
        if older:  # its Trainer does not know this kind of DataModule
            trainer.fit(system, splits.train_dataloader(), splits.val_dataloader())
        else:  # loaders cannot follow into ddp_spawn
            trainer.fit(system, datamodule=splits)
        return Trained(int(count.read_text()) if count.exists() else 0, time.perf_counter() - start)


def _trainer(namespace: Any, options: dict[str, Any], **ours: Any) -> Any:
    """Make a Trainer. On one device it is a job of its own, even inside a cluster's larger job."""
    check_option_names(options)
    arguments = {"devices": 1, **_RUNNERS_OWN, **options, **ours}
    if _on_one_device(arguments):
        arguments["plugins"] = [_ENVIRONMENTS[namespace]()]
        namespace.utilities.rank_zero_only.rank = 0  # else taken from SLURM_PROCID
    try:
        with _quiet():
            return namespace.Trainer(**arguments)
    except Exception as error:
        raise LinbenchError(f"The Trainer refuses the options {options}: {error}") from error


def _on_one_device(arguments: dict[str, Any]) -> bool:
    """Whether `devices`, a count or indices such as [3] or "3,", names a single one."""
    devices = arguments["devices"]
    one = re.fullmatch(r"1|\[\d+\]|\d+,", str(devices))
    return bool(one) and arguments.get("num_nodes", 1) == 1


class _OpenSplits(SplitDataModule):
    def __init__(self, data: TaskData, batch_size: int, seed: int) -> None:
        super().__init__(batch_size=batch_size, seed=seed, num_workers=0)
        self._open = data.open
        self.split_names = tuple(self._open)

    @override
    def load_split(self, name: str) -> Split:
        return self._open[name]


class _Regression(lightning.pytorch.LightningModule):
    """The paper's training: Adam on the MSE."""

    def __init__(self, network: nn.Module, learning_rate: float) -> None:
        super().__init__()
        self.network, self.learning_rate = network, learning_rate

    @override
    def forward(self, inputs: Tensor) -> Tensor:
        return self.network(inputs)

    @override
    def training_step(self, batch: Split, batch_idx: int) -> Tensor:
        inputs, targets = batch
        return nn.functional.mse_loss(self(inputs).reshape(targets.shape), targets)

    @override
    def validation_step(self, batch: Split, batch_idx: int) -> None:
        """The callback predicts and scores."""

    @override
    def configure_optimizers(self) -> torch.optim.Optimizer:
        return torch.optim.Adam(self.parameters(), lr=self.learning_rate)


class _SilentLogger(DummyLogger):
    """Takes any call, so that a module that writes to its logger can train."""

    def __init__(self, folder: str) -> None:
        super().__init__()
        self._folder = folder

    def __reduce__(self) -> tuple:
        return _SilentLogger, (self._folder,)

    @property
    @override
    def save_dir(self) -> str:
        return self._folder

    log_dir = save_dir


class _Watcher(lightning.pytorch.Callback, pytorch_lightning.Callback):  # type: ignore[misc]
    """Reports each epoch, writes their number to `count`, and may restore the best weights."""

    def __init__(
        self, comparison: OptimalBaselineCallback, on_epoch: OnEpoch, keep_best: bool, count: Path
    ) -> None:
        self._comparison, self._on_epoch, self._keep_best = comparison, on_epoch, keep_best
        self._count, self._epochs = count, 0
        self._least = math.inf
        self._best: dict[str, Tensor] = {}

    def __getstate__(self) -> dict[str, Any]:
        return vars(self) | {"_on_epoch": bool}  # a progress bar cannot follow into ddp_spawn

    @override
    def on_train_epoch_start(self, trainer: Any, pl_module: Any) -> None:
        self._epochs += 1

    @override
    def on_validation_end(self, trainer: Any, pl_module: Any) -> None:
        report = self._comparison.report
        if self._keep_best and report is not None and report.model_mse < self._least:
            self._least = report.model_mse
            self._best = copy.deepcopy(pl_module.state_dict())

    @override
    def on_train_epoch_end(self, trainer: Any, pl_module: Any) -> None:
        report = self._comparison.report
        self._on_epoch(report.gap if report else None)

    @override
    def on_train_end(self, trainer: Any, pl_module: Any) -> None:
        if trainer.is_global_zero:
            self._count.write_text(str(self._epochs))
        if self._best:
            pl_module.load_state_dict(self._best)


@contextmanager
def _quiet() -> Iterator[None]:
    """Silence Lightning's advice, which is about a Trainer that the user did not set up."""
    names = "lightning.pytorch", "lightning.fabric", "pytorch_lightning", "lightning_fabric"
    levels = {logger: logger.level for logger in map(logging.getLogger, names)}
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", module=r"(pytorch_)?lightning\.")
        try:
            for logger in levels:
                logger.setLevel(logging.WARNING)
            yield
        finally:
            for logger, level in levels.items():
                logger.setLevel(level)
