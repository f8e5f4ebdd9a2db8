"""The ways out that error messages name."""

PAIR = "pair=lambda batch: (inputs, targets)"
PREDICT = "predict=lambda module, inputs: predictions"

HIDDEN = (
    "linbench could not follow the batch into the model, as happens with TorchScript. "
    f"Pass {PAIR}, {PREDICT} and rank=."
)


def brief(error: BaseException) -> str:
    """Someone else's error, cut short enough to quote."""
    line = next(iter(str(error).strip().splitlines()), "")
    return f"{type(error).__name__}: {line[:117] + '...' if len(line) > 120 else line}"
