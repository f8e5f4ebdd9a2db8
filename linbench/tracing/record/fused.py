"""Let PyTorch's transformer layers take their fused path while a step is recorded.

    hidden = self.encoder_layer(x)
    prediction = self.head(hidden)
    loss = mse_loss(prediction, y)

In evaluation, layers such as this one switch to fused kernels, whose results differ, unless they
notice a `TorchFunctionMode` or a hook. So each of them is shown to the recorder as one call.
"""

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import Any

from torch import nn
from torch.overrides import handle_torch_function, has_torch_function

from linbench.tracing.nested import flat_tensors

FUSED = "fused_layer"

_LAYERS = (nn.TransformerEncoder, nn.TransformerEncoderLayer, nn.MultiheadAttention)


@contextmanager
def fused_layers(module: nn.Module) -> Iterator[None]:
    layers = [
        part
        for part in module.modules()
        if isinstance(part, _LAYERS)
        and not part.training
        and any(type(part).forward is kind.forward for kind in _LAYERS)
        and "forward" not in vars(part)
    ]
    for layer in layers:
        vars(layer)["forward"] = _as_one_call(layer)
    try:
        yield
    finally:
        for layer in layers:
            vars(layer).pop("forward", None)


def _as_one_call(layer: nn.Module) -> Callable:
    forward = layer.forward

    def fused_layer(*args: Any, **kwargs: Any) -> Any:
        tensors = flat_tensors([args, list(kwargs.values())])
        if has_torch_function(tensors):
            return handle_torch_function(plain, tensors, *args, **kwargs)
        return forward(*args, **kwargs)

    def plain(*args: Any, **kwargs: Any) -> Any:
        return forward(*args, **kwargs)

    plain.__name__ = FUSED
    vars(plain)["weight_dtype"] = next(layer.parameters()).dtype  # for a replay
    return fused_layer
