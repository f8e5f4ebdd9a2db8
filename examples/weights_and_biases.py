"""Log the comparison to Weights & Biases. Set WANDB_MODE=offline to run without an account."""

import lightning
from existing_script import Autoencoder, blobs
from lightning.pytorch.loggers import WandbLogger

import linbench

if __name__ == "__main__":
    lightning.seed_everything(0)
    trainer = lightning.Trainer(
        max_epochs=10,
        logger=WandbLogger(project="linbench-example"),
        callbacks=[linbench.OptimalBaselineCallback(log_artifact=True)],
    )
    trainer.fit(Autoencoder(), blobs(2000, seed=0), blobs(500, seed=1))
