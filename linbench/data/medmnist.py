"""MedMNIST's 2-D sets as autoencoding, denoising, blurring and deblurring tasks."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass

import numpy as np
import torch
from torch import Tensor
from torch.utils.data import Dataset
from typing_extensions import override

from linbench.data import downloads, medmnist_files, medmnist_names
from linbench.data.base import Split, SplitDataModule, require_memory
from linbench.data.blur import gaussian_blur
from linbench.data.noise import noise_level, sample_noise
from linbench.errors import LinbenchError
from linbench.storage import PathLike

_LUMA = np.array([0.299, 0.587, 0.114])
_CHUNK_PIXELS = 2**20
# A loader makes larger splits batch by batch from the stored bytes, an eighth of their size.
_LOADER_BYTES = 2**31


class MedMNISTDataModule(SplitDataModule):
    """A 2-D MedMNIST set with its official splits, as (C, H, W) float32 images of pixels / 255.

    With F a 5×5 Gaussian blur and ε Gaussian noise, fixed for each sample and not clipped:

        autoencode  x → x           forward  x → Fx + ε
        denoise     x + ε → x       inverse  Fx + ε → x

    Args:
        name: One of `MedMNISTDataModule.names`.
        task: One of the four above.
        size: Pixels along a side: 28, 64, 128 or 224.
        color: Keep a colour set's three channels. By default they become one,
            0.299 R + 0.587 G + 0.114 B.
        noise_std: The standard deviation of ε.
        data_dir: The folder that holds the `.npz` file, or receives it. It may be read-only.
        download: Fetch a missing file. This needs the `medmnist` extra.
        progress: Show a bar on stderr while downloading.
        seed: Fixes the noise and the shuffling.

    Attributes:
        operator: F, a linear function of a batch; None for the tasks without blur.
        noise_std: 0 for autoencoding.
        path: The `.npz` file.
    """

    name: str
    names, tasks = medmnist_names.SETS, tuple(medmnist_names.TASKS)
    sizes = (28, 64, 128, 224)

    def __init__(
        self,
        name: str,
        *,
        task: str = "autoencode",
        size: int = 28,
        color: bool = False,
        noise_std: float = 0.05,
        data_dir: PathLike | None = None,
        download: bool = True,
        progress: bool = True,
        batch_size: int = 64,
        seed: int = 0,
        num_workers: int = 0,
    ) -> None:
        super().__init__(batch_size=batch_size, seed=seed, num_workers=num_workers)
        name = str(name).lower()
        for kind, value, choices in (
            ("2-D set", name, self.names),
            ("task", task, self.tasks),
            ("size", size, self.sizes),
        ):
            if value not in choices:
                raise LinbenchError(f"MedMNIST has no {kind} {value!r}. Choose from {choices}.")
        noise_std = noise_level("noise_std", noise_std)
        self.name, self.task, self.size, self.color = name, task, int(size), color
        self.noise_std = 0.0 if task == "autoencode" else noise_std
        self.operator = gaussian_blur if task in ("forward", "inverse") else None
        file_name = f"{name}{medmnist_files.size_suffix(self.size)}.npz"
        self.path = downloads.locate(file_name, data_dir, "medmnist")
        self.download, self.progress = download, progress
        self._unexpanded: dict[str, _Pairs] = {}

    @override
    def prepare_data(self) -> None:
        if self.path.is_file():
            return
        if not self.download:
            raise downloads.missing(self.path, "download is off", medmnist_names.HOME)
        medmnist_files.fetch(self.name, self.size, self.path, progress=self.progress)

    @override
    def load_split(self, name: str) -> Split:
        pairs = self._pairs(name)
        require_memory(
            pairs.expanded_bytes(),
            f"The {name} split of {self.path.name} in float32",
            f"Read it in batches with loader({name!r}), or pass a smaller size.",
        )
        split = pairs.expand()
        del self._unexpanded[name]
        return split

    @override
    def target_noise(self, name: str) -> Tensor | None:
        self._check_split(name)
        if self.task != "forward" or not self.noise_std:
            return None
        count, *shape = self.split(name).targets.shape
        return self.noise_std * sample_noise(self.seed, name, range(count), shape)

    @override
    def _dataset(self, name: str) -> Dataset:
        if name not in self._splits and self._pairs(name).expanded_bytes() > _LOADER_BYTES:
            return self._pairs(name)
        return super()._dataset(name)

    def _pairs(self, split: str) -> "_Pairs":
        if split not in self._unexpanded:
            self.prepare_data()
            pixels = medmnist_files.read_images(self.path, split, self.size)
            self._unexpanded[split] = _Pairs(
                pixels, split, self.task, self.color, self.operator, self.noise_std, self.seed
            )
        return self._unexpanded[split]


@dataclass(eq=False)
class _Pairs(Dataset[tuple[Tensor, Tensor]]):
    """Makes a task's (input, target) pairs from stored pixels, for any choice of samples."""

    pixels: np.ndarray
    split: str
    task: str
    color: bool
    operator: Callable[[Tensor], Tensor] | None
    noise_std: float
    seed: int

    def __len__(self) -> int:
        return len(self.pixels)

    @override
    def __getitem__(self, index: int) -> tuple[Tensor, Tensor]:
        inputs, targets = self.__getitems__([range(len(self))[index]])
        return inputs[0], targets[0]

    def __getitems__(self, indices: Sequence[int]) -> tuple[Tensor, Tensor]:
        clean = self._images(indices)
        seen = self.operator(clean) if self.operator else clean.clone()
        if self.noise_std:
            noise = sample_noise(self.seed, self.split, indices, clean.shape[1:])
            seen += self.noise_std * noise
        return (clean, seen) if self.task == "forward" else (seen, clean)

    def _images(self, indices: Sequence[int]) -> Tensor:
        images = self.pixels[np.asarray(indices)] / 255
        if images.ndim == 4 and self.color:
            images = np.moveaxis(images, -1, 1)
        else:
            images = (images @ _LUMA if images.ndim == 4 else images)[:, None]
        return torch.from_numpy(np.ascontiguousarray(images, np.float32))

    def expanded_bytes(self) -> int:
        return len(self) * self._images([0]).nbytes * (1 if self.task == "autoencode" else 2)

    def expand(self) -> Split:
        """Every pair, made in chunks so that nothing but the result is large."""
        targets = torch.empty(len(self), *self._images([0]).shape[1:], dtype=torch.float32)
        inputs = targets if self.task == "autoencode" else torch.empty_like(targets)
        step = max(1, _CHUNK_PIXELS // targets[0].numel())
        for start in range(0, len(self), step):
            rows = slice(start, start + step)
            inputs[rows], targets[rows] = self.__getitems__(range(len(self))[rows])
        return Split(inputs, targets)
