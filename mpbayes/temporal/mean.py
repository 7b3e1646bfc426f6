"""The terms of the mean: constant, trend, harmonics and covariates."""

from dataclasses import dataclass

import numpy as np

_COLLINEAR = 1e-7  # the share of a term's length that the earlier terms leave unexplained


@dataclass(frozen=True)
class Mean:
    """m[t] = mu + trend · t + Σ beta[k] · x[k, t], with t = 0 at the first training step."""

    constant: bool
    trend: bool
    harmonics: int
    period: float | None
    covariates: tuple[str, ...]
    variance_harmonics: int = 0  # the first harmonics also shape the log standard deviation

    def __post_init__(self) -> None:
        if taken := set(self.covariates) & set(self._waves):
            raise ValueError(
                f"The name {taken.pop()!r} is that of a harmonic. Rename the covariate."
            )

    @property
    def scalars(self) -> list[str]:
        """The terms that are parameters of their own."""
        return ["mu"] * self.constant + ["trend"] * self.trend

    @property
    def labels(self) -> list[str]:
        """The entries of ``beta``."""
        return [*self._waves, *self.covariates]

    @property
    def parameters(self) -> list[str]:
        return self.scalars + ["beta"] * bool(self.labels)

    @property
    def seasonal(self) -> list[int]:
        """The positions of the constant and the harmonics among the terms."""
        first = len(self.scalars)
        return [0] * self.constant + list(range(first, first + len(self._waves)))

    @property
    def variance_labels(self) -> list[str]:
        """The entries of ``gamma``."""
        return [label for label in self._waves if int(label[3:]) <= self.variance_harmonics]

    @property
    def variance_terms(self) -> slice:
        return slice(len(self.scalars), len(self.scalars) + len(self.variance_labels))

    @property
    def _waves(self) -> list[str]:
        # At two steps a cycle, the sine is zero at every step.
        return [
            f"{wave}{k}"
            for k in range(1, self.harmonics + 1)
            for wave in ("cos", "sin")
            if wave == "cos" or 2 * k != self.period
        ]

    def design(self, steps: np.ndarray, covariates: np.ndarray) -> np.ndarray:
        """The terms as (member or 1, step, term), given the covariates in the same form."""
        columns = [np.ones(len(steps))] * self.constant + [steps.astype(float)] * self.trend
        for label in self._waves:
            angle = 2 * np.pi * int(label[3:]) * steps / self.period
            columns.append(np.cos(angle) if label.startswith("cos") else np.sin(angle))
        shared = np.reshape(columns, (len(columns), len(steps))).T
        shared = np.broadcast_to(shared, (len(covariates), *shared.shape))
        return np.concatenate([shared, covariates], axis=-1)

    def check_independent(self, design: np.ndarray) -> None:
        """Name the first term of (row, term) that the terms before it explain."""
        if not design.size:
            return
        unexplained = np.abs(np.diag(np.linalg.qr(design, mode="r")))
        names = [{"mu": "constant"}.get(name, name) for name in self.scalars + self.labels]
        for k, length in enumerate(np.linalg.norm(design, axis=0)[: len(unexplained)]):
            if unexplained[k] <= _COLLINEAR * length:
                cause = f"is collinear with {', '.join(names[:k])}" if length else "is all zero"
                raise ValueError(
                    f"The term {names[k]!r} of the mean {cause}, so its coefficient cannot be "
                    "estimated. Leave it out, or leave out the term that it repeats."
                )
