"""What an ARMA's mean, standard deviation and AR terms follow."""

from dataclasses import dataclass

from mpbayes.parts.domain import Times
from mpbayes.parts.terms import Terms, Wave, means_of, site_means_of

PERIODIC, SLOPES, CENTRE = "phi_seasonal", "variance_beta", "variance_centre"
CENTRED = "_centred"


@dataclass(frozen=True)
class Design:
    """The mean is fitted about each site's means of its covariates if it is ``centred``.

    That is for pooling, as a coefficient at a far baseline is mostly the error of a slope.
    """

    scalars: tuple[str, ...]  # the first terms of the mean, which are parameters of their own
    mean: Terms
    variance_waves: tuple[Wave, ...] = ()
    variance_drivers: tuple[str, ...] = ()
    ar_waves: tuple[Wave, ...] = ()
    centred: bool = False

    @property
    def labels(self) -> list[str]:
        """The entries of ``beta``."""
        return self.mean.labels[len(self.scalars) :]

    @property
    def coefficients(self) -> dict[str, int | slice]:
        """Where each parameter of the mean is among its terms."""
        places: dict[str, int | slice] = {name: k for k, name in enumerate(self.scalars)}
        return places | ({"beta": slice(len(places), None)} if self.labels else {})

    @property
    def scaling(self) -> Terms:
        """Those of the log standard deviation."""
        return Terms.of([*self.variance_waves, *self.variance_drivers])

    @property
    def ar_cycles(self) -> tuple[tuple[float, float], ...]:
        return tuple((wave.frequency, wave.shift) for wave in self.ar_waves)

    def free_name(self, name: str) -> str:
        """That of the variable which is fitted in place of a parameter."""
        return name + CENTRED if self.centred and name in ("mu", "beta") else name

    def fitted_mean(self, times: Times) -> Terms:
        covariates = times.names if self.centred else ()
        return self.mean.about(site_means_of(covariates, times))

    def fitted_scaling(self, times: Times) -> Terms:
        """With each driver centred on its mean, so that σ is the sd at a usual time."""
        return self.scaling.about(means_of(self.variance_drivers, times))
