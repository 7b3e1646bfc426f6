"""What a netCDF file says of where its values came from: which run, model or station."""

import re
from collections.abc import Mapping
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import xarray as xr

from mpbayes.data.names import plain, role_of

_RUN = re.compile(r"(?<![a-z\d])r\d+i\d+p\d+(f\d+)?(?![a-z\d])")
_LABELS = ("variant_label", "ensemble_member", "driving_model_ensemble_member")
_PARENT_LABELS = ("parent_variant_label", "parent_experiment_rip")
_INDICES = {
    "r": ("realization_index", "realization", "realisation"),
    "i": ("initialization_index", "initialization_method"),
    "p": ("physics_index", "physics_version"),
    "f": ("forcing_index",),
}
_STATIONS = ("station", "station_id", "station_name", "site", "site_id", "site_name", "platform_id")
_PASTS = ("historical", "esm-hist", "historicalext", "hist", "evaluation", "20c3m")
_NO_PARENT = re.compile(r"no parent|n/?a|none")
_CREDITS = (
    "title source source_id model_id experiment_id variant_label institution institution_id "
    "license references"
)


@dataclass(frozen=True)
class Provenance:
    """Each is None where the file does not say."""

    member: object = None
    model: str | None = None
    scenario: str | None = None  # an experiment that is not a history
    station: str | None = None
    experiment: str | None = None  # in lower case, as is the next
    parent: str | None = None  # the experiment that it branches from; "" if it says that none does
    parent_member: str | None = None
    credits: tuple[tuple[str, str], ...] = ()
    unnamed: bool = False  # a table's lone series, with no id
    lacks_var: bool = False  # `var` only names a table's values, and is none of its columns
    zone: str | None = None  # of a table's clock times, as they were read
    other_ids: frozenset[tuple[str, str, str]] = frozenset()  # station, column, id

    @classmethod
    def of(cls, dataset: xr.Dataset, path: Path) -> "Provenance":
        attrs = {plain(key): str(value).strip() for key, value in dataset.attrs.items()}
        attrs = {key: value for key, value in attrs.items() if value}
        scalars = {str(k): v for k, v in dataset.variables.items() if not v.ndim}
        models = [attrs.get(key) for key in ("source_id", "model_id", "driving_model_id")]
        scenario = attrs.get("experiment_id")
        parent = attrs.get("parent_experiment_id", "").lower() or None
        ids = [v for k, v in scalars.items() if v.attrs.get("cf_role") or plain(k) in _STATIONS]
        stations = [*map(_as_text, ids), *(attrs[key] for key in _STATIONS if key in attrs)]
        members = [v.values.item() for k, v in scalars.items() if role_of(k, v) == "member"]
        labels = [*map(attrs.get, _LABELS), _from_indices(attrs), *members, run_in(path)]
        return cls(
            next((label for label in labels if label is not None), None),
            " ".join(filter(None, models)) or None,
            None if scenario is None or scenario.lower() in _PASTS else scenario,
            next(iter(stations), None),
            scenario and scenario.lower(),
            parent and ("" if _NO_PARENT.fullmatch(parent) else parent),
            next(filter(_RUN.fullmatch, (attrs.get(key, "") for key in _PARENT_LABELS)), None),
            tuple(credits_in(attrs).items()),
        )


def credits_in(attrs: Mapping[Any, Any]) -> dict[str, str]:
    """Those of a file's attributes that say whose data it holds, and on what terms."""
    return {key: str(attrs[key]) for key in _CREDITS.split() if key in attrs}


def credits_of(origins: Mapping[str, Provenance]) -> dict[str, str]:
    """Of several files, with their names."""
    names = [Path(source).name for source in origins if Path(source).exists()]
    found = {"files": names[:20] + ["…"] * (len(names) > 20)} if names else {}
    for key, value in dict.fromkeys(pair for each in origins.values() for pair in each.credits):
        found.setdefault(key, []).append(value)
    return {key: "; ".join(values) for key, values in found.items()}


def run_in(path: Path) -> str | None:
    """A label such as r1i1p1 in a file's name."""
    match = _RUN.search(path.name)
    return match[0] if match else None


def _from_indices(attrs: dict[str, str]) -> str | None:
    indices = {
        letter: next((attrs[key] for key in keys if key in attrs), None)
        for letter, keys in _INDICES.items()
    }
    if indices["r"] is None:
        return None
    return "".join(f"{letter}{index}" for letter, index in indices.items() if index is not None)


def _as_text(variable: xr.Variable) -> str:
    value = variable.values.item()
    return (value.decode(errors="replace") if isinstance(value, bytes) else str(value)).strip()
