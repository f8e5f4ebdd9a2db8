"""An ordinary Lightning autoencoder. The callback is the only line that linbench adds."""

import lightning
import torch
from torch import nn
from torch.utils.data import DataLoader, TensorDataset

import linbench


def blobs(count, seed):
    """16×16 pictures of one blob each, with its quadrant as a class label."""
    centres = torch.rand(count, 2, 1, generator=torch.Generator().manual_seed(seed))
    rows, columns = torch.exp(-((torch.linspace(0, 1, 16) - centres) ** 2) / 0.03).unbind(1)
    labels = (centres[:, 0, 0] > 0.5) * 2 + (centres[:, 1, 0] > 0.5)
    return DataLoader(TensorDataset(rows[:, :, None] * columns[:, None], labels), 64, seed == 0)


class Autoencoder(lightning.LightningModule):
    def __init__(self):
        super().__init__()
        self.encoder = nn.Sequential(nn.Linear(256, 64), nn.ReLU(), nn.Linear(64, 3))
        self.decoder = nn.Sequential(nn.Linear(3, 64), nn.ReLU(), nn.Linear(64, 256))

    def forward(self, images):
        return self.encoder(images.flatten(1))

    def loss(self, batch):
        images, _ = batch
        return nn.functional.mse_loss(self.decoder(self(images)).view_as(images), images)

    def training_step(self, batch, batch_idx):
        return self.loss(batch)

    def validation_step(self, batch, batch_idx):
        self.log("val_loss", self.loss(batch), sync_dist=True)

    def configure_optimizers(self):
        return torch.optim.Adam(self.parameters(), lr=5e-3)


if __name__ == "__main__":
    lightning.seed_everything(0)
    trainer = lightning.Trainer(max_epochs=10, callbacks=[linbench.OptimalBaselineCallback()])
    trainer.fit(Autoencoder(), blobs(2000, seed=0), blobs(500, seed=1))
