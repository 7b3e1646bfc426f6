"""What a fit warns of, beyond its steps' outcomes and its parts' own notes."""

from functools import partial

import numpy as np

from mpbayes.compute.chunks import Index, fold
from mpbayes.data.copies import near_copies
from mpbayes.data.panel import Panel
from mpbayes.parts.domain import Times
from mpbayes.parts.temporal import TemporalLaw
from mpbayes.stepwise.status import places
from mpbayes.temporal.linear import LinearLaw
from mpbayes.temporal.moments import reach
from mpbayes.varma.chain import Chain, links


def before_fitting(chain: Chain, panel: Panel, times: Times) -> list[str]:
    """Lines for the warning. Data that a part cannot fit are refused."""
    notes = []
    for role, part in links(chain.parts).items():
        notes += part.check_data(chain.domain_of(role), panel, times) or []
    if chain.declared["spatial"]:
        notes += near_copies(panel)
    if codes := panel.codes:
        notes.append(
            f"The value {codes[0]:g} looks like a code for missing data, but was fitted as data. "
            f"If it is a code, use data.where(data != {codes[0]:.10g})"
        )
    return notes


def after_fitting(law: TemporalLaw, panel: Panel, times: Times) -> list[str]:
    shaky = panel.layout.space.unflatten(overreaching(law, panel, times) & law.active)
    if not shaky.any():
        return []
    return [
        f"temporal: {int(shaky.sum()):,} site(s) cover so little of the record that their mean is "
        f"unreliable outside it: {places(shaky)}"
    ]


def overreaching(law: TemporalLaw, panel: Panel, times: Times) -> np.ndarray:
    """Marks sites whose mean, at some time they lack, has more error than their series."""
    count = panel.survey.count
    if not isinstance(law, LinearLaw) or np.isin(count, [0, panel.present.sum()]).all():
        return count == 0
    work = partial(_reach, panel.present, panel.rows(law.typical_terms(times)))
    return np.concatenate(fold(work, panel.values, whole=[0, 1])) > 1


def _reach(present: np.ndarray, rows: np.ndarray, values: np.ndarray, index: Index) -> np.ndarray:
    return reach(~np.isnan(values)[present], rows)
