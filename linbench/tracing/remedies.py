"""The ways out that error messages name."""

PAIR = "pair=lambda batch: (inputs, targets)"
PREDICT = "predict=lambda module, inputs: predictions"

HIDDEN = (
    "linbench could not follow the batch into the model, as happens with TorchScript. "
    f"Pass {PAIR}, {PREDICT} and rank=."
)

# A report with this note has no verdict.
UNCHECKED = (
    "There is no verdict, because linbench could not run the model again to check what a sample is "
    f"and what each prediction can see. Pass {PAIR} and {PREDICT}. If the inputs hold targets that "
    "the model cannot see, have pair give a mask of what counts too."
)

_LONGEST_QUOTE = 120  # characters


def brief(error: BaseException) -> str:
    """Someone else's error, cut short enough to quote."""
    line = next(iter(str(error).strip().splitlines()), "")
    if len(line) > _LONGEST_QUOTE:
        line = line[: _LONGEST_QUOTE - 3] + "..."
    return f"{type(error).__name__}: {line}"
