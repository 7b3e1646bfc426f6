"""What a user asks of `sample`."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

from mpbayes.compute.threads import Seed
from mpbayes.stepwise.arguments import whole_number

_METHODS = ("auto", "importance", "nuts", "laplace")


@dataclass(frozen=True)
class Request:
    """`mpbayes.Fit.sample` describes the fields."""

    draws: int = 500
    chains: int = 2
    tune: int = 200
    seed: Seed = None
    propagate: bool = True
    stages: str | Sequence[str] | None = None
    sites: Mapping[str, Any] | None = None
    method: str = "auto"
    log_likelihood: bool = False
    posterior_predictive: bool = False
    prior: bool = False
    max_hours: float = 1.0
    progressbar: bool = True
    target_accept: float | None = None
    var_names: str | Sequence[str] | None = None
    workers: int | None = None
    on_cluster: bool = False

    def __post_init__(self) -> None:
        for name, least in {"draws": 4, "chains": 1, "tune": 1}.items():
            whole_number(name, getattr(self, name), least)
        if self.method not in _METHODS:
            raise ValueError(f"`method` must be one of {_METHODS}; got {self.method!r}.")
        accept = self.target_accept
        if accept is not None and not (isinstance(accept, float) and 0 < accept < 1):
            raise ValueError(f"`target_accept` must be between 0 and 1; got {accept!r}.")

    @property
    def variables(self) -> list[str] | None:
        names = self.var_names
        return None if names is None else [names] if isinstance(names, str) else list(names)

    @property
    def data_groups(self) -> int:
        """How many groups about the data are asked for."""
        return self.log_likelihood + self.posterior_predictive + self.prior

    @property
    def shape(self) -> tuple[int, int]:
        return self.chains, self.draws

    @property
    def total(self) -> int:
        return self.chains * self.draws

    def check_hours(self, seconds: float, what: str = "This") -> None:
        if seconds > 3600 * self.max_hours:
            raise ValueError(
                f"{what} would take about {seconds / 3600:.2g} hours. Ask for fewer `draws`, "
                "`sites` or `stages`, or for propagate=False; or raise `max_hours`."
            )
