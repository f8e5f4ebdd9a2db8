"""Two processes share the data, and get the baseline and scores that one process would."""

import lightning
from existing_script import Autoencoder, blobs

import linbench

if __name__ == "__main__":
    lightning.seed_everything(0)
    trainer = lightning.Trainer(
        max_epochs=20,
        accelerator="cpu",
        devices=2,
        strategy="ddp",
        callbacks=[linbench.OptimalBaselineCallback()],
    )
    trainer.fit(Autoencoder(), blobs(2001, seed=0), blobs(501, seed=1))
