"""Train a submitted model on the splits that it may see."""

import copy
import logging
import math
import tempfile
import warnings
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import Any

import lightning.pytorch
import pytorch_lightning
import torch
from torch import Tensor, nn
from typing_extensions import override

from linbench.baseline.model import LinearBaseline
from linbench.callback.callback import OptimalBaselineCallback
from linbench.data.base import Split, SplitDataModule
from linbench.errors import LinbenchError
from linbench.leaderboard.running.splits import TaskData

OnEpoch = Callable[[float | None], None]  # told the validation gap

_RUNNERS_OWN = {
    "logger": False,
    "enable_checkpointing": False,
    "enable_progress_bar": False,
    "enable_model_summary": False,
    "num_sanity_val_steps": 0,
}


def device_for(options: dict[str, Any]) -> torch.device:
    """Also refuses options that the Trainer does not take, or that the runner sets itself."""
    return _trainer(lightning.pytorch, options).strategy.root_device


def processes_for(options: dict[str, Any]) -> int:
    trainer = _trainer(lightning.pytorch, options)
    return trainer.num_devices * trainer.num_nodes


def train(
    model: nn.Module,
    data: TaskData,
    baseline: LinearBaseline,
    *,
    epochs: int,
    seed: int,
    options: dict[str, Any],
    on_epoch: OnEpoch,
    logger: Any = None,
) -> None:
    """A LightningModule trains itself. Any other module keeps its best weights on validation."""
    namespace = (
        pytorch_lightning
        if isinstance(model, pytorch_lightning.LightningModule)
        else lightning.pytorch
    )
    comparison = OptimalBaselineCallback(
        baseline=baseline, rank=baseline.rank, pair=tuple, predict=_forward, verbose=False
    )
    system = model if isinstance(model, namespace.LightningModule) else _Regression(model)
    watcher = _Watcher(comparison, on_epoch, keep_best=system is not model)
    splits = _OpenSplits(data, seed)
    with tempfile.TemporaryDirectory() as folder, _quiet():
        # A module may bring a ModelCheckpoint of its own, which needs checkpointing enabled.
        saves = (
            type(system).configure_callbacks is not namespace.LightningModule.configure_callbacks
        )
        ours = {
            "callbacks": [comparison, watcher],
            "max_epochs": epochs,
            "default_root_dir": folder,
        }
        ours |= {"logger": logger or False, "enable_checkpointing": saves}
        trainer = _trainer(namespace, options, **ours)
        if any(parameter.requires_grad for parameter in model.parameters()):
            trainer.fit(system, splits.train_dataloader(), splits.val_dataloader())


def _trainer(namespace: Any, options: dict[str, Any], **ours: Any) -> Any:
    if taken := options.keys() & {
        *_RUNNERS_OWN,
        "callbacks",
        "max_epochs",
        "min_epochs",
        "min_steps",
        "default_root_dir",
    }:
        raise LinbenchError(f"The runner sets the Trainer's {min(taken)} itself. Leave it out.")
    try:
        with _quiet():
            return namespace.Trainer(**{"devices": 1, **_RUNNERS_OWN, **options, **ours})
    except Exception as error:
        raise LinbenchError(f"The Trainer refuses the options {options}: {error}") from error


def _forward(module: nn.Module, inputs: Tensor) -> Tensor:
    return module(inputs)


class _OpenSplits(SplitDataModule):
    def __init__(self, data: TaskData, seed: int) -> None:
        super().__init__(batch_size=data.batch_size, seed=seed, num_workers=0)
        self._open = data.open
        self.split_names = tuple(self._open)

    @override
    def load_split(self, name: str) -> Split:
        return self._open[name]


class _Regression(lightning.pytorch.LightningModule):
    """The paper's training: Adam at 1e-3 on the MSE."""

    def __init__(self, network: nn.Module) -> None:
        super().__init__()
        self.network = network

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
        return torch.optim.Adam(self.parameters(), lr=1e-3)


class _Watcher(lightning.pytorch.Callback, pytorch_lightning.Callback):  # type: ignore[misc]
    def __init__(
        self, comparison: OptimalBaselineCallback, on_epoch: OnEpoch, keep_best: bool
    ) -> None:
        self._comparison, self._on_epoch, self._keep_best = comparison, on_epoch, keep_best
        self._least = math.inf
        self._best: dict[str, Tensor] = {}

    def __getstate__(self) -> dict[str, Any]:
        return vars(self) | {"_on_epoch": bool}  # a progress bar cannot follow into ddp_spawn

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
        if self._best:
            pl_module.load_state_dict(self._best)


@contextmanager
def _quiet() -> Iterator[None]:
    """Lightning's advice is about a Trainer that the user did not set up."""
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
