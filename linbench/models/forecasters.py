"""Networks that forecast a series: (lookback, channels) in, (horizon, channels) out."""

import math

import torch
from torch import Tensor, nn
from torch.nn import functional

from linbench.errors import LinbenchError
from linbench.models.spec import ModelSpec


def dlinear(spec: ModelSpec) -> nn.Module:
    """DLinear: one linear map for a window's moving average, and one for what remains.

    All channels share the two maps, and the whole model is affine. After Zeng et al., "Are
    Transformers Effective for Time Series Forecasting?", AAAI 2023.
    """
    return _DLinear(*_lengths(spec, "dlinear"))


def patch_transformer(spec: ModelSpec) -> nn.Module:
    """A transformer over overlapping patches of a window, shared by all channels.

    Each window's own mean and spread are taken off, and put back on its forecast. After PatchTST:
    Nie et al., "A Time Series is Worth 64 Words", ICLR 2023.
    """
    return _PatchTransformer(*_lengths(spec, "patch_transformer"))


def _lengths(spec: ModelSpec, model: str) -> tuple[int, int]:
    """The lookback and the horizon."""
    inputs, outputs = spec.input_shape, spec.output_shape
    if len(inputs) != 2 or inputs[1:] != outputs[1:]:
        raise LinbenchError(
            f"{model} forecasts a series: it maps (lookback, channels) to (horizon, channels). "
            f"This task maps {inputs} to {outputs}. Choose a task such as etth1/forecast-96."
        )
    return inputs[0], outputs[0]


class _DLinear(nn.Module):
    def __init__(self, lookback: int, horizon: int, smoothing: int = 25) -> None:
        super().__init__()
        self.smoothing = smoothing
        self.trend, self.remainder = nn.Linear(lookback, horizon), nn.Linear(lookback, horizon)
        for layer in (self.trend, self.remainder):  # the first forecast is the window's mean
            nn.init.constant_(layer.weight, 1 / lookback)
            nn.init.zeros_(layer.bias)

    def forward(self, windows: Tensor) -> Tensor:
        series = windows.mT.contiguous()
        trend = _moving_average(series, self.smoothing)
        return (self.trend(trend) + self.remainder(series - trend)).mT


def _moving_average(series: Tensor, width: int) -> Tensor:
    """The centred mean of `width` steps along the last axis, with the ends repeated.

    It is a difference of running sums, which is many times faster than pooling on a CPU.
    """
    padded = functional.pad(series, (width // 2 + 1, width // 2), mode="replicate")
    sums = padded.cumsum(-1, dtype=torch.promote_types(series.dtype, torch.float32))
    return ((sums[..., width:] - sums[..., :-width]) / width).to(series.dtype)


class _PatchTransformer(nn.Module):
    """About 30 patches whatever the lookback, which keeps attention cheap on a CPU."""

    def __init__(self, lookback: int, horizon: int, width: int = 32, dropout: float = 0.3) -> None:
        super().__init__()
        self.stride = max(1, lookback // 30)
        patches = lookback // self.stride
        self.embed = nn.Linear(2 * self.stride, width)
        self.position = nn.Parameter(torch.empty(patches, width).uniform_(-0.02, 0.02))
        self.encoder = nn.Sequential(
            nn.Dropout(dropout), _EncoderLayer(width, dropout), _EncoderLayer(width, dropout)
        )
        self.head = nn.Sequential(nn.Flatten(), nn.Linear(patches * width, horizon))

    def forward(self, windows: Tensor) -> Tensor:
        mean = windows.mean(1, keepdim=True)
        spread = (windows.var(1, keepdim=True, correction=0) + 1e-5).sqrt()
        series = ((windows - mean) / spread).mT
        # Repeating the last value makes one more patch, which holds only the newest steps.
        padded = functional.pad(series, (0, self.stride), mode="replicate")
        # (samples × channels, patches, steps of a patch)
        patches = padded.unfold(2, 2 * self.stride, self.stride).flatten(0, 1)
        tokens = self.encoder(self.embed(patches) + self.position)
        # The head is wide, and would jitter at a learning rate that suits the other layers.
        forecasts = self.head(tokens / math.sqrt(len(self.position)))
        return forecasts.unflatten(0, series.shape[:2]).mT * spread + mean


class _EncoderLayer(nn.Module):
    """Attention and a feed-forward layer, each followed by batch normalisation as in PatchTST."""

    def __init__(self, width: int, dropout: float, heads: int = 4) -> None:
        super().__init__()
        self.heads, self.dropout = heads, nn.Dropout(dropout)
        self.project, self.merge = nn.Linear(width, 3 * width), nn.Linear(width, width)
        self.feed_forward = nn.Sequential(
            nn.Linear(width, 2 * width), nn.GELU(), nn.Linear(2 * width, width)
        )
        self.norms = nn.ModuleList([nn.BatchNorm1d(width), nn.BatchNorm1d(width)])

    def forward(self, tokens: Tensor) -> Tensor:
        tokens = self._add(tokens, self._attend(tokens), self.norms[0])
        return self._add(tokens, self.feed_forward(tokens), self.norms[1])

    def _add(self, tokens: Tensor, update: Tensor, norm: nn.Module) -> Tensor:
        return norm((tokens + self.dropout(update)).flatten(0, 1)).view_as(tokens)

    def _attend(self, tokens: Tensor) -> Tensor:
        by_head = self.project(tokens).unflatten(2, (self.heads, -1)).transpose(1, 2)
        attended = functional.scaled_dot_product_attention(*by_head.chunk(3, dim=3))
        return self.merge(attended.transpose(1, 2).flatten(2))
