"""What a user may ask of a baseline, checked once."""

from dataclasses import dataclass
from functools import cached_property
from typing import Any, Literal

from linbench.baseline import settings
from linbench.baseline.exact.operators import Physics
from linbench.baseline.exact.solver import Ridge, check_ridge
from linbench.errors import LinbenchError
from linbench.memory import Budget

FormName = Literal["auto", "dense"]


@dataclass(frozen=True)
class FitOptions:
    """The arguments that `fit`, `compare` and the callback share."""

    affine: bool = True
    ridge: Ridge = "auto"
    physics: Physics | None = None
    memory_gb: float | None = None
    form: FormName = "auto"
    verbose: bool = True

    @classmethod
    def checked(
        cls,
        affine: bool,
        ridge: Ridge,
        operator: Any,
        task: str | None,
        noise_std: Any,
        memory_gb: float | None,
        form: FormName = "auto",
    ) -> "FitOptions":
        """From the arguments as a user gives them. A given ridge implies the dense form."""
        check_ridge(ridge)
        Budget(memory_gb)
        if form not in ("auto", "dense"):
            raise LinbenchError(
                f"The form is {form!r}. Pass 'auto' for a blend of the forms, or 'dense' for "
                "the paper's map alone."
            )
        if operator is None and task is None and noise_std is None:
            return cls(affine, ridge, None, memory_gb, form if ridge == "auto" else "dense")
        if ridge != "auto":
            raise LinbenchError("A known operator or noise leaves no ridge to choose. Drop ridge=.")
        task = task or ("denoise" if operator is None else "inverse")
        physics = Physics(task, operator, 0.0 if noise_std is None else noise_std)
        return cls(affine, ridge, None if task == "autoencode" else physics, memory_gb, form)

    @cached_property
    def budget(self) -> Budget:
        return Budget(self.memory_gb)

    @property
    def max_elements(self) -> int:
        """The most numbers in one working array of a form: an eighth of the budget, in float64."""
        return int(min(settings.MAX_ELEMENTS, self.budget.gb * 1e9 / 64))
