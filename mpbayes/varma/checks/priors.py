"""Whether a user's priors decide an answer."""

from collections.abc import Callable, Mapping
from dataclasses import replace
from typing import Any

import numpy as np
import xarray as xr

from mpbayes.spatial.independent import Independent
from mpbayes.stepwise.status import warn_once
from mpbayes.varma.chain import Chain, Parts
from mpbayes.varma.emulator import Emulator
from mpbayes.varma.plan import data_for, plan_of

_MUCH, _MANY = np.log(1.5), 0.25  # a change in a log; and a share of the sites


def on_pull(emulator: Emulator, logs: Callable[[xr.Dataset], np.ndarray], what: str) -> None:
    """Warn if the (site,) ``logs`` of an answer are far from those of a fit without priors."""
    parts = emulator.chain.parts
    plain = Parts(_without(parts.temporal), Independent(), _without(parts.margin))
    if repr((plain.temporal, plain.margin)) == repr((parts.temporal, parts.margin)):
        return
    chain = Chain(plain, emulator.chain.domain)
    data = data_for(chain, emulator.data(what), emulator.training(what)[1])
    free = plan_of(chain).fit(data, progressbar=False, warn=False).params
    change = logs(emulator.params) - logs(emulator.params.assign(free))
    if (share := np.mean(np.abs(change) > _MUCH)) >= _MANY:
        line = f"without them the {what} differs by over half at {share:.0%} of the sites"
        warn_once([line], "The priors decide much of this answer.")


def _without(given: Any) -> Any:
    if isinstance(given, Mapping):
        return {name: _without(part) for name, part in given.items()}
    return replace(given, priors=None) if getattr(given, "priors", None) else given
