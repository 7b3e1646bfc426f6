"""What a netCDF file says of where its values came from: which run, model or station."""

import re
from dataclasses import dataclass
from pathlib import Path

import xarray as xr

from mpbayes.data.names import plain, role_of

_RUN = re.compile(r"(?<![a-z\d])r\d+i\d+p\d+(f\d+)?(?![a-z\d])")
_LABELS = ("variant_label", "ensemble_member", "driving_model_ensemble_member")
_INDICES = {
    "r": ("realization_index", "realization", "realisation"),
    "i": ("initialization_index", "initialization_method"),
    "p": ("physics_index", "physics_version"),
    "f": ("forcing_index",),
}
_STATIONS = ("station", "station_id", "station_name", "site", "site_id", "site_name", "platform_id")
_PASTS = ("historical", "esm-hist", "historicalext", "hist", "evaluation", "20c3m")


@dataclass(frozen=True)
class Provenance:
    """Each is None where the file does not say."""

    member: object = None
    model: str | None = None
    scenario: str | None = None  # an experiment that is not a history
    station: str | None = None
    unnamed: bool = False  # a table's lone series, with no id
    lacks_var: bool = False  # `var` only names a table's values, and is none of its columns
    other_ids: frozenset[tuple[str, str, str]] = frozenset()  # station, column, id

    @classmethod
    def of(cls, dataset: xr.Dataset, path: Path) -> "Provenance":
        attrs = {plain(key): str(value).strip() for key, value in dataset.attrs.items()}
        attrs = {key: value for key, value in attrs.items() if value}
        scalars = {str(k): v for k, v in dataset.variables.items() if not v.ndim}
        models = [attrs.get(key) for key in ("source_id", "model_id", "driving_model_id")]
        scenario = attrs.get("experiment_id")
        ids = [v for k, v in scalars.items() if v.attrs.get("cf_role") or plain(k) in _STATIONS]
        stations = [*map(_as_text, ids), *(attrs[key] for key in _STATIONS if key in attrs)]
        members = [v.values.item() for k, v in scalars.items() if role_of(k, v) == "member"]
        labels = [*map(attrs.get, _LABELS), _from_indices(attrs), *members, run_in(path)]
        return cls(
            next((label for label in labels if label is not None), None),
            " ".join(filter(None, models)) or None,
            None if scenario is None or scenario.lower() in _PASTS else scenario,
            next(iter(stations), None),
        )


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
