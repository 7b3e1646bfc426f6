"""A folder of finished work, from which an interrupted fit goes on."""

import io
import json
import os
import uuid
import warnings
import zipfile
from collections.abc import Iterator, Mapping
from contextlib import suppress
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import numpy as np
import xarray as xr

from mpbayes import __version__
from mpbayes.compute.checksum import digest
from mpbayes.stepwise.run.fits import SubsetFits

_IDENTITY = "mpbayes-checkpoint.json"
_ADVICE = "Name another folder, or delete this one to start again."
_OTHER = {"data": "other data", "model": "another model", "version": "another version of mpbayes"}


@dataclass(frozen=True)
class Checkpoint:
    """The records whose names begin with ``prefix``. Without a folder, it keeps nothing."""

    folder: Path | None = None
    prefix: str = "mpbayes"
    inputs: str = ""
    # Whether its model is made of built-in parts, whose settings stand for all that they compute.
    is_trusted: bool = False

    @classmethod
    def opened(cls, path: str | os.PathLike[str], data: str, model: str) -> "Checkpoint":
        """A new checkpoint, or an old one if it has these digests of the data and the model."""
        if not isinstance(path, str | os.PathLike):
            raise TypeError(f"`checkpoint` must be the path of a folder; got {path!r}.")
        folder = Path(path).expanduser().resolve()
        if folder.exists() and not folder.is_dir():
            raise ValueError(
                f"The checkpoint {path} must be a folder, but is a file. Name another."
            )
        folder.mkdir(parents=True, exist_ok=True)
        identity = {"version": f"{__version__}, by values", "data": data, "model": model}
        if not (folder / _IDENTITY).exists() and not any(folder.glob("mpbayes-*.npz")):
            _write(folder / _IDENTITY, json.dumps(identity).encode())
        try:
            stored = dict(json.loads((folder / _IDENTITY).read_text()))
        except (FileNotFoundError, ValueError, TypeError):
            raise ValueError(
                f"The checkpoint {path} is damaged: {_IDENTITY} cannot be read. {_ADVICE}"
            ) from None
        if others := [_OTHER[key] for key in identity if stored.get(key) != identity[key]]:
            raise ValueError(f"The checkpoint {path} was made from {others[0]}. {_ADVICE}")
        return cls(folder)

    def refusal(self) -> ValueError:
        return ValueError(f"The checkpoint {self.folder} was made from another model. {_ADVICE}")

    def within(self, *numbers: object) -> "Checkpoint":
        return replace(self, prefix="-".join(map(str, [self.prefix, *numbers])))

    def given(self, estimates: list[xr.DataArray]) -> "Checkpoint":
        """Only the records made from these estimates, which a second try may have changed."""
        if self.folder is None:
            return self
        return replace(self, inputs=digest([each.variable for each in estimates])[:12])

    def keep_solution(self, block: slice, fits: SubsetFits) -> None:
        """An exception may have been a passing one, so a block that met one is tried again."""
        if fits.error is None:
            arrays = {name: getattr(fits, name) for name in ("status", "loglik", "n_parameters")}
            arrays |= {f"estimate {name}": values for name, values in fits.estimates.items()}
            arrays |= {f"coord {dim}": labels for dim, labels in fits.coords.items()}
            notes = {"ran": sorted(fits.ran), "warnings": sorted(fits.warnings)}
            self._keep(block.start, arrays, {"first": block.start, "dims": fits.dims, **notes})

    def fits(self) -> Iterator[tuple[slice, SubsetFits]]:
        for arrays, notes in self._records():
            fits = SubsetFits(
                arrays["status"],
                arrays["loglik"],
                arrays["n_parameters"],
                _starting("estimate ", arrays),
                {name: tuple(dims) for name, dims in notes["dims"].items()},
                {dim: list(labels) for dim, labels in _starting("coord ", arrays).items()},
                ran=set(notes.get("ran", ())),
                warnings=set(notes.get("warnings", ())),
            )
            yield slice(notes["first"], notes["first"] + len(fits.status)), fits

    def keep_prepared(self, prepared: Mapping[str, xr.DataArray]) -> None:
        arrays: dict[str, np.ndarray] = {}
        notes = {}
        for k, (name, array) in enumerate(prepared.items()):
            variables = {"": array.variable, **array.coords.variables}
            arrays |= {f"{k} {label}": variable.values for label, variable in variables.items()}
            notes[name] = array.name, {label: (v.dims, v.attrs) for label, v in variables.items()}
        with suppress(TypeError):  # an attribute that JSON cannot hold
            self._keep(0, arrays, notes)

    def prepared(self) -> dict[str, xr.DataArray] | None:
        for arrays, notes in self._records():
            prepared = {}
            for k, (key, (name, parts)) in enumerate(notes.items()):
                coords = {
                    label: xr.Variable(dims, arrays[f"{k} {label}"], attrs)
                    for label, (dims, attrs) in parts.items()
                }
                prepared[key] = xr.DataArray(coords.pop(""), coords, name=name)
            return prepared
        return None

    def _keep(self, number: int, arrays: Mapping[str, Any], notes: Mapping[str, Any]) -> None:
        if self.folder is None:
            return
        plain: dict[str, Any] = {name: np.asarray(array) for name, array in arrays.items()}
        for name, array in plain.items():
            if array.dtype.kind == "O":
                if not all(isinstance(label, str) for label in array.flat):
                    return  # it would need pickle, so it is worked out again
                plain[name] = array.astype(str)
        np.savez(content := io.BytesIO(), notes=json.dumps(notes, default=_as_list), **plain)
        try:
            _write(self.folder / f"{self.prefix}-{self.inputs}-{number}.npz", content.getvalue())
        except OSError as error:
            message = f"The fit goes on, but {self.folder} cannot keep it: {error.strerror}."
            warnings.warn(message, stacklevel=1)

    def forget(self) -> None:
        for path in self._paths():
            path.unlink(missing_ok=True)

    def _paths(self) -> list[Path]:
        return sorted(self.folder.glob(f"{self.prefix}-{self.inputs}-*.npz")) if self.folder else []

    def _records(self) -> Iterator[tuple[dict[str, np.ndarray], Any]]:
        for path in self._paths():
            # A record that a crash cut short is simply made again.
            with suppress(zipfile.BadZipFile, EOFError, ValueError, KeyError):
                with np.load(io.BytesIO(path.read_bytes())) as stored:
                    arrays = dict(stored)
                yield arrays, json.loads(str(arrays.pop("notes")))


def _as_list(value: Any) -> Any:
    if not isinstance(value, np.ndarray | np.generic):
        raise TypeError(f"{type(value).__name__} is not plain data")
    return value.tolist()


def _starting(prefix: str, arrays: Mapping[str, np.ndarray]) -> dict[str, np.ndarray]:
    return {name.removeprefix(prefix): a for name, a in arrays.items() if name.startswith(prefix)}


def _write(path: Path, content: bytes) -> None:
    draft = path.with_name(f".{uuid.uuid4().hex}")
    try:
        draft.write_bytes(content)
        draft.replace(path)
    finally:
        draft.unlink(missing_ok=True)
