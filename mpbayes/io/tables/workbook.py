"""Tables in Excel and Parquet files, read by pandas."""

import datetime
import zipfile
from importlib.util import find_spec
from pathlib import Path

import pandas as pd

from mpbayes.io.tables.header import table_of
from mpbayes.io.tables.table import Spelling, Table
from mpbayes.io.tables.text import read_text


def read_table(path: Path, spelling: Spelling) -> Table:
    """Of any kind, as its first bytes show."""
    with open(path, "rb") as file:
        signature = file.read(4)
    if signature == b"PAR1":
        return _read_parquet(path, spelling)
    if signature == b"PK\x03\x04" and path.suffix.lower() != ".zip":
        return _read_sheet(path, spelling)
    return read_text(path, spelling)


def _require(package: str, path: Path) -> None:
    if not find_spec(package):
        raise ValueError(f"Reading {path} needs the package {package}: pip install {package}.")


def _read_parquet(path: Path, spelling: Spelling) -> Table:
    _require("pyarrow", path)
    try:
        frame = pd.read_parquet(path)
    except (ValueError, OSError) as error:
        raise ValueError(f"Cannot read {path} as Parquet ({error}). It may be cut short.") from None
    return Table.of(frame, spelling, str(path))


def _read_sheet(path: Path, spelling: Spelling) -> Table:
    _require("openpyxl", path)
    try:
        with open(path, "rb") as file:
            sheets = pd.read_excel(
                file, None, header=None, dtype=object, keep_default_na=False, engine="openpyxl"
            )
    except (zipfile.BadZipFile, KeyError, ValueError, OSError) as error:
        raise ValueError(f"Cannot read {path} as .xlsx ({error}). Save it as CSV.") from None
    filled = {name: sheet for name, sheet in sheets.items() if min(sheet.shape) > 1}
    if len(filled) != 1:
        raise ValueError(
            f"{path} has {len(filled)} sheets with a table: {list(filled)}. Pass one, as "
            "mpbayes.read(pandas.read_excel(path, sheet_name=...))."
        )
    (sheet,) = filled.values()
    rows = [(k, list(map(_as_text, cells))) for k, cells in enumerate(sheet.values, start=1)]
    return table_of([row for row in rows if any(row[1])], spelling, str(path), delimiter="\t")


def _as_text(cell: object) -> str:
    if isinstance(cell, datetime.datetime):
        return cell.isoformat(" ").removesuffix(" 00:00:00")
    if isinstance(cell, float):  # with an exponent, so that no point can pass for a thousands mark
        return "" if pd.isna(cell) else f"{cell:.0f}" if cell % 1 == 0 else f"{cell:.17e}"
    return str(cell).strip()
