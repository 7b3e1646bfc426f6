"""Matching the arguments of a step's model by their dims' names and labels.

A model sees plain arrays, whose axes NumPy pairs by position. Where that may differ from pairing
them by name, the model is tried on dims of unequal lengths, at which a wrong pair cannot pass.
"""

from collections.abc import Hashable, Iterator, Mapping
from dataclasses import replace
from itertools import combinations, islice, permutations

import numpy as np

from mpbayes.stepwise.run.partition import Partition
from mpbayes.stepwise.run.workspace import Layout, Scope, Workspace, laid_out, model_arrays
from mpbayes.stepwise.step import Step, candidates, is_frozen
from mpbayes.stepwise.trace.binding import Bound
from mpbayes.stepwise.trace.job import Job

Dims = tuple[Hashable, ...]

_MOST_TRIED, _SUBSETS = 6, 4


def match(step: Step, scope: Scope, workspace: Workspace) -> list[str]:
    """Note the order of dims that the step's model needs. Returns any lines for a warning."""
    arrays = model_arrays(step, scope)
    given = {name: tuple(d for d in a.dims if d not in step.over) for name, a in arrays.items()}
    sizes = {dim: size for array in arrays.values() for dim, size in array.sizes.items()}
    groups = Partition.of(step, scope).members if len({*map(len, given.values())}) > 1 else {}
    cut = {dim: set(map(len, members)) for dim, members in groups.items()}
    for dim, lengths in cut.items():  # what the model sees of it is one group
        sizes[dim] = min(lengths & {n for d, n in sizes.items() if d != dim} or lengths)
    crossed = [(a, b) for a, b in combinations(given, 2) if _is_crossed(given[a], given[b])]
    shifted = [(a, b) for a, b in permutations(given, 2) if _is_shifted(given[a], given[b], sizes)]
    if is_frozen(step) or not (crossed or shifted):
        return []
    others = list(islice(_other_layouts(given), _MOST_TRIED))
    scope = scope | _unequal(arrays, given, sizes, cut)
    as_given = _density(step, scope, workspace)
    if as_given is not None and not crossed:
        return []
    tried = ((each, _density(step, laid_out(scope, each), workspace)) for each in others)
    layout, density = next(((a, b) for a, b in tried if b is not None), ({}, None))
    if as_given is not None and (density is None or np.allclose(density, as_given, equal_nan=True)):
        return []  # the model transposes for itself, or the order does not matter
    if density is not None and as_given is None:
        workspace.job.layouts[step.name] = layout
        return []
    one, other = (f"{name}({', '.join(map(str, given[name]))})" for name in (crossed or shifted)[0])
    if not crossed:
        return [
            f"{one} may be paired with the wrong axis of {other}, which is as long. Check that the "
            "model gives it the axes that it lacks, as x[:, None] does"
        ]
    workspace.job.layouts[step.name] = layout or others[0]
    return [
        f"{one} and {other} have their dims in another order, so the model was given them in one "
        "order. If it transposes one itself, take that out. Transpose the data to silence this"
    ]


def _is_crossed(one: Dims, other: Dims) -> bool:
    return [dim for dim in one if dim in other] != [dim for dim in other if dim in one]


def _is_shifted(part: Dims, whole: Dims, sizes: Mapping[Hashable, int]) -> bool:
    """Whether one would broadcast against other dims than its own."""
    last = whole[len(whole) - len(part) :]
    fits = [sizes[dim] for dim in part] == [sizes[dim] for dim in last]
    return (
        set(part) < set(whole) and part != last and fits and max(map(sizes.__getitem__, part)) > 1
    )


def _other_layouts(given: Layout) -> Iterator[Layout]:
    """In each, all arguments follow one order of the dims; at first, that of the first ones."""
    seen = [given]
    dims = dict.fromkeys(dim for own in given.values() if len(own) > 1 for dim in own)
    for order in islice(permutations(dims), 720):
        layout = {
            name: tuple(sorted(own, key=order.index)) if len(own) > 1 else own
            for name, own in given.items()
        }
        if layout not in seen:
            seen.append(layout)
            yield layout


def _unequal(
    arrays: Scope, given: Layout, sizes: Mapping[Hashable, int], cut: Mapping[Hashable, set[int]]
) -> Scope:
    """With some entries repeated, so that no two of their dims, nor any groups, are as long."""
    lengths: dict[Hashable, int] = {}
    taken = set[int]().union(*cut.values())
    for dim in dict.fromkeys(
        d for own in given.values() if len(own) > 1 for d in own if d not in cut
    ):
        lengths[dim] = sizes[dim]
        while lengths[dim] > 1 and lengths[dim] in taken:
            lengths[dim] += 1
        taken.add(lengths[dim])
    index = {dim: np.arange(n) % sizes[dim] for dim, n in lengths.items() if n != sizes[dim]}
    return {name: array.isel(index, missing_dims="ignore") for name, array in arrays.items()}


def _density(step: Step, scope: Scope, workspace: Workspace) -> np.ndarray | None:
    """At some subsets; None if the model objects to their shapes."""
    whole = Partition.of(step, scope).subsets(step, candidates(step)[0], scope, workspace)
    rows = np.unique(np.linspace(0, whole.count - 1, _SUBSETS).astype(int))
    subsets = replace(whole.part(rows), job=Job(), total=len(rows))
    objectives = Bound.of(subsets, {}, np.ones(len(rows), dtype=bool)).objectives
    losses = np.full(len(rows), np.nan)
    for each in objectives:
        losses[each.rows] = each.loss(each.lanes, each.probe())[0]
    return losses if objectives and not any(objective.errors for objective in objectives) else None
