"""All that least squares needs to know of some rows x and their responses y.

There may be many regressions at once, one for each *group*: a Fourier mode, say. Numbers are
float64 or complex128, but the responses of a single regression may be float32.
"""

from dataclasses import dataclass

import numpy as np

from linbench.baseline.core.samples import EPS64


@dataclass(frozen=True)
class Sums:
    """Sums of products over the rows. They take the same room however many rows there are.

    Attributes:
        xx: (groups, features, features): Σ xᴴx.
        xy: (groups, features, outputs): Σ xᴴy.
        yy: Σ ‖y‖², over all groups.
        count: The rows in each group.
    """

    xx: np.ndarray
    xy: np.ndarray
    yy: float
    count: int

    @classmethod
    def of(cls, x: np.ndarray, y: np.ndarray) -> "Sums":
        """From (groups, rows, features) and (groups, rows, outputs)."""
        if len(x) > 1:
            return cls(adjoint(x) @ x, adjoint(x) @ y, _summed_squares(y), x.shape[1])
        # NumPy uses its fastest products only for plain matrices.
        back = adjoint(x[0])
        xy = (back.astype(y.dtype, copy=False) @ y[0]).astype(x.dtype, copy=False)
        return cls((back @ x[0])[None], xy[None], _summed_squares(y), x.shape[1])

    def __add__(self, other: "Sums") -> "Sums":
        return Sums(
            self.xx + other.xx, self.xy + other.xy, self.yy + other.yy, self.count + other.count
        )

    @property
    def variances(self) -> np.ndarray:
        """(groups, features): each feature's mean square."""
        return np.einsum("gii->gi", self.xx).real / self.count

    def minus(self, coefficients: np.ndarray) -> "Sums":
        """The sums for the responses y − x·coefficients."""
        explained = self.xx @ coefficients
        change = (coefficients.conj() * (2 * self.xy - explained)).sum().real
        return Sums(self.xx, self.xy - explained, self.yy - float(change), self.count)

    def select(self, features: np.ndarray) -> "Sums":
        return Sums(self.xx[:, features][:, :, features], self.xy[:, features], self.yy, self.count)

    def along(self, directions: np.ndarray) -> "Sums":
        """The sums for the features x·directions."""
        back = adjoint(directions)
        return Sums(back @ (self.xx @ directions), back @ self.xy, self.yy, self.count)

    def sums(self) -> "Sums":
        return self

    def decompose(self, scale: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """For the features z = x·scale: the eigenvalues and eigenvectors V of zᴴz, and Vᴴzᴴy."""
        values, vectors = _eigenpairs(self.xx * scale[:, :, None] * scale[:, None, :])
        return values, vectors, adjoint(vectors) @ (self.xy * scale[:, :, None])


@dataclass(frozen=True)
class Rows:
    """The rows themselves, which stand in for their `Sums` while they are fewer than the features.

    Attributes:
        x: (groups, rows, features).
        y: (groups, rows, outputs).
    """

    x: np.ndarray
    y: np.ndarray

    @property
    def count(self) -> int:
        return self.x.shape[1]

    @property
    def yy(self) -> float:
        return _summed_squares(self.y)

    @property
    def variances(self) -> np.ndarray:
        return np.einsum("gij,gij->gj", self.x.conj(), self.x).real / self.count

    def minus(self, coefficients: np.ndarray) -> "Rows":
        return Rows(self.x, self.y - self.x @ coefficients)

    def select(self, features: np.ndarray) -> "Rows":
        return Rows(self.x[:, :, features], self.y)

    def along(self, directions: np.ndarray) -> "Rows":
        return Rows(self.x @ directions, self.y)

    def sums(self) -> Sums:
        return Sums.of(self.x, self.y)

    def decompose(self, scale: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """As for `Sums`. With z = U √Λ Vᴴ, the smaller matrix zzᴴ = U Λ Uᴴ gives all of it."""
        if self.count >= self.x.shape[2]:
            return self.sums().decompose(scale)
        z = self.x * scale[:, None, :]
        values, left = _eigenpairs(z @ adjoint(z))
        roots = np.sqrt(values)[:, None, :]
        vectors = adjoint(z) @ (left / np.where(roots > 0, roots, 1))
        return values, vectors, adjoint(left * roots) @ self.y


def adjoint(matrices: np.ndarray) -> np.ndarray:
    return (matrices.conj() if np.iscomplexobj(matrices) else matrices).swapaxes(-1, -2)


def _summed_squares(y: np.ndarray) -> float:
    if y.dtype == np.float32:  # one long sum would lose digits
        return float(np.einsum("gij,gij->gi", y, y).sum(dtype=np.float64))
    flat = y.ravel(order="K")
    return float(np.vdot(flat, flat).real)


def _eigenpairs(grams: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Both are zero for a direction that holds only rounding errors."""
    values, vectors = np.linalg.eigh(grams)
    real = values > 16 * np.sqrt(grams.shape[-1]) * EPS64 * values.max(initial=0)
    return values * real, vectors * real[:, None, :]
