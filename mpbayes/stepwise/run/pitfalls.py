"""Arguments that reach a step's functions otherwise than their author may think."""

from collections.abc import Iterator, Mapping
from itertools import combinations

import pandas as pd

from mpbayes.stepwise.run.workspace import Scope, Workspace, is_grouping, model_arrays
from mpbayes.stepwise.step import Step, argument_names, function_name, parameters_of

CHANGED = "mpbayes_changed"  # an attribute: what a table's column lost on becoming an array


def pitfalls(step: Step, scope: Scope, workspace: Workspace) -> list[str]:
    """Lines for a warning."""
    arrays = model_arrays(step, scope)
    return [
        *_by_name(step, scope, workspace),
        *_other_labels(step, arrays, workspace),
        *_of_needs(step, arrays, workspace),
    ]


def _by_name(step: Step, scope: Scope, workspace: Workspace) -> Iterator[str]:
    offered = {*workspace.data.data_vars, *workspace.prepared_from(step, None)}
    for function in filter(None, [step.model, *step.prepare, step.start]):
        taken = argument_names(step, function)
        for name in sorted(offered & set(taken)):
            if change := scope[name].attrs.get(CHANGED):
                yield f"the column {name} {change}"
        bound = getattr(function, "keywords", {})
        for name in sorted(offered & set(parameters_of(function)) - {*taken, *bound, *step.over}):
            yield (
                f"{function_name(function)} keeps its default for {name}, and is not given the "
                "variable of that name. Take the default away, or rename the argument"
            )


def _other_labels(step: Step, arrays: Scope, workspace: Workspace) -> Iterator[str]:
    """Axes that NumPy pairs by position, though their labels differ."""
    axes = [
        (name, dim, array.indexes[dim])
        for name, array in arrays.items()
        for dim in array.dims
        if dim in array.indexes and dim not in step.over
    ]
    known: Mapping[object, pd.Index] = workspace.data.indexes
    for (one, dim, own), (other, other_dim, theirs) in combinations(axes, 2):
        if len(own) != len(theirs) or own.equals(theirs):
            continue
        if dim == other_dim:  # two stretches of the data's own labels are lags
            differs = dim in known and not own.append(theirs).isin(known[dim]).all()
        else:
            apart = not any({dim, other_dim} <= set(array.dims) for array in arrays.values())
            differs = apart and own.dtype == theirs.dtype and own.isin(theirs).all()
        if differs:
            yield (
                f"{one} along {dim!r} and {other} along {other_dim!r} have other labels at the "
                "same positions, and the model sees only positions. Give them one dim and align "
                "them, or drop the labels"
            )


def _of_needs(step: Step, arrays: Scope, workspace: Workspace) -> Iterator[str]:
    for name in sorted(arrays.keys() & set(step.needs)):
        own = set(map(str, arrays[name].dims)) - set(step.over)
        for dim in sorted(own & workspace.relabelled.get(workspace.owners[name].name, set())):
            yield (
                f"{name} has the order {arrays[name][dim].values[:4].tolist()}… along {dim!r}, "
                "which is not how every subset's own model had them. Index it by that order"
            )
        for dim in sorted(dim for dim in own if is_grouping(dim, workspace.data) and not step.over):
            if not arrays[name][dim].isin(workspace.scope(step)[dim].values).all():
                yield (
                    f"{name} keeps a place for each {dim} without an estimate, whose rows are left "
                    f"out. So do not number the {dim} labels that are present; use "
                    f"prepare=lambda {name}, {dim}: {{'each': {name}.sel({dim}={dim}.variable)}}"
                )
