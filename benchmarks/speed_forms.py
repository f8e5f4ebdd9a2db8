"""How the structured forms scale: python benchmarks/speed_forms.py [--quick] [CASE ...]

Noisy three-channel images stream through a real Trainer and the callback, in a process for each
size. With `--memory-gb 2`, the dense map is over the budget at all but the quick sizes, so that
only the other forms are timed.
"""

import argparse
import multiprocessing
import resource
import time
from concurrent.futures import ProcessPoolExecutor

import lightning
import torch
from challengers import quiet_trainer
from torch import nn
from torch.utils.data import DataLoader, Dataset

from linbench import OptimalBaselineCallback

SIZES = {"large": (5000, 256), "fewer": (500, 256), "smaller": (5000, 81)}


class Blurred(Dataset):
    """Made as they are asked for. The target is the input's 3×3 mean, with noise of 0.1."""

    def __init__(self, count, side, first):
        self.count, self.side, self.first = count, side, first

    def __len__(self):
        return self.count

    def __getitem__(self, index):
        generator = torch.Generator().manual_seed(self.first + index)
        image, noise = torch.randn(2, 3, self.side, self.side, generator=generator)
        return image, nn.functional.avg_pool2d(image, 3, 1, 1) + 0.1 * noise


class Gain(lightning.LightningModule):
    def __init__(self):
        super().__init__()
        self.gain = nn.Parameter(torch.ones(()))

    def training_step(self, batch, batch_idx):
        return nn.functional.mse_loss(self.gain * batch[0], batch[1])

    validation_step = training_step

    def configure_optimizers(self):
        return torch.optim.SGD(self.parameters(), 0.1)


def measured(count, side, memory_gb):
    callback, start = (
        OptimalBaselineCallback(memory_gb=memory_gb, verbose=False),
        time.perf_counter(),
    )
    splits = Blurred(count, side, 0), Blurred(64, side, count)
    quiet_trainer(callback).fit(Gain(), *(DataLoader(split, 8) for split in splits))
    seconds, peak = time.perf_counter() - start, resource.getrusage(resource.RUSAGE_SELF).ru_maxrss
    report = callback.report
    return seconds, peak * 1024 / 1e9, report.baseline_mse, report.form


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("cases", nargs="*", help=f"of {', '.join(SIZES)}; by default all")
    parser.add_argument("--quick", action="store_true", help="a few small images")
    parser.add_argument("--memory-gb", type=float)
    args = parser.parse_args()
    print("| Pairs | Seconds | The first takes | Peak GB | MSE (the noise is 0.01) | Form |")
    print("|---" * 6 + "|")
    first = None
    for count, side in [(40, 8)] if args.quick else [SIZES[name] for name in args.cases or SIZES]:
        with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as pool:
            seconds, peak, error, form = pool.submit(measured, count, side, args.memory_gb).result()
        first = first or seconds
        figures = f"{seconds:.0f} | {first / seconds:.1f}× | {peak:.2f} | {error:.5f}"
        print(f"| {count:,} × 3×{side}×{side} | {figures} | {form} |", flush=True)


if __name__ == "__main__":
    main()
