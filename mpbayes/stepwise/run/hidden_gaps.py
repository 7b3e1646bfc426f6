"""Finding gaps that a step takes for values, as ``y > 0`` does, by what its density does.

One gap is filled with various values. A comparison, a rank, a code or a cast gives the same result
for a whole range of them, and NaN falls into one such range. An imputed value matches none.
"""

import warnings
from collections.abc import Callable, Mapping
from contextlib import suppress
from functools import partial

import numpy as np

from mpbayes.compute.chunks import is_lazy
from mpbayes.stepwise.graph import Trace
from mpbayes.stepwise.optimize.problems import Problems
from mpbayes.stepwise.run.partition import Partition
from mpbayes.stepwise.run.workspace import Scope, Workspace, model_arrays
from mpbayes.stepwise.step import Step, candidates
from mpbayes.stepwise.trace.subsets import Subsets

_BEYOND = 1e30


def in_model(trace: Trace, subsets: Subsets) -> set[str]:
    """Lines for a warning. Each argument is tried at the subset where it has the most gaps."""
    lines = set()
    for name in subsets.arrays:
        if _is_only_observed(name, trace) or (row := _gappiest(subsets, name)) is None:
            continue
        one = subsets.part(slice(row, row + 1))
        values = np.asarray(one.arrays[name])
        if _is_blind(one.with_arrays, name, values, int(np.isnan(values).argmax())):
            lines.add(_line(name, f"np.where(np.isnan({name}), np.nan, ...)"))
    return lines


def in_prepare(step: Step, scope: Scope, partition: Partition, workspace: Workspace) -> list[str]:
    """The same for variables of the data that reach the model without their NaN."""
    arrays, lines = model_arrays(step, scope), []
    made = arrays.keys() & workspace.prepared_from(step, None)
    if is_lazy(workspace.data) or not made:
        return []

    def holding(row: int, values: Mapping[str, np.ndarray]) -> Subsets:
        data = workspace.data
        other = workspace.on(data.assign({k: data[k].copy(data=v) for k, v in values.items()}))
        subsets = partition.subsets(step, candidates(step)[0], other.scope(step), other)
        return subsets.part(slice(row, row + 1))

    whole = [name for name in made if not arrays[name].isnull().any()]
    for name in sorted(workspace.sources_of(step, whole)):
        source = workspace.data[name]
        if source.dtype.kind != "f" or not np.isnan(source.values.sum()):
            continue
        gaps, row = np.isnan(source.values).ravel(), 0
        place = int(gaps.argmax())
        with suppress(ValueError):  # the step has other subsets than this variable
            places = partition.stack(source.copy(data=np.arange(gaps.size).reshape(source.shape)))
            row = int(np.argmax([gaps[own].sum() % max(own.size, 1) for own in places]))
            place = places[row].flat[gaps[places[row]].argmax()]

        if gaps[place] and _is_blind(partial(holding, row), name, source.values, place):
            lines.append(_line(name, f"(...).where({name}.notnull()), in `prepare`"))
    return lines


def _line(name: str, remedy: str) -> str:
    return (
        f"{name} has gaps, which a comparison, a cast or a code counts as values. To skip them, "
        f"keep them, as in {remedy}"
    )


def _is_only_observed(name: str, trace: Trace) -> bool:
    laws = trace.observed.values()
    other = any(name in law.given or (name in law.made_of and law.argument != name) for law in laws)
    return not (other or trace.potentials_of_data or trace.is_specific)


def _gappiest(subsets: Subsets, name: str) -> int | None:
    array = subsets.arrays[name]
    parts = array if name in subsets.repeated else [array]
    if parts[0].dtype.kind != "f" or not (isinstance(array, list) or np.isnan(array.sum())):
        return None
    counts = [np.count_nonzero(part != part) % max(part.size, 1) for part in parts]
    return int(np.argmax(counts)) if max(counts) else None


def _is_blind(holding: Callable[..., Subsets], source: str, values: np.ndarray, place: int) -> bool:
    """Whether the density takes the NaN at a flat ``place`` among a variable's values for a number.

    ``holding`` gives one subset, from a dict with other values of that ``source``.
    """

    def terms(value: float) -> dict[str, np.ndarray]:
        """Those that count the same entries as they do with the gap."""
        filled = values.astype(float)
        filled.flat[place] = value
        with suppress(Exception):  # the model may object to such a value
            outputs = Problems.near([holding({source: filled})], {}, "terms").outputs(x)
            return {k: v for k, v in outputs.items() if np.array_equal(v != v, own[k] != own[k])}
        return {}

    def equal(name: str, variants: list[dict[str, np.ndarray]], to: np.ndarray) -> np.ndarray:
        return np.isclose([each.get(name, to * np.nan) for each in variants], to, 1e-11, 0)

    with np.errstate(all="ignore"), warnings.catch_warnings():
        warnings.simplefilter("ignore")
        try:
            problems = Problems.near([holding({source: values})], {}, "terms")
            own = problems.outputs(x := problems.objectives[0].probe())
        except Exception:  # as in the fit, which says so
            return False
        usual = np.nanquantile(values, [0.5, 0, 0.15, 0.85, 1], method="nearest")
        if not (first := terms(usual[0])):
            return False
        exact = [first, *map(terms, usual[1:])]
        beside = usual + 1e-6 * np.ptp(usual) * np.array([1, 1, 1, -1, -1])
        others = list(map(terms, [*beside, -_BEYOND, _BEYOND]))
        for name, middle in first.items():
            varies = ~equal(name, [each for each in exact if name in each], middle).all(axis=0)
            if (varies & equal(name, others, own[name]).any(axis=0)).any():
                return True
    return False
