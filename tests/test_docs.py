"""The examples that a new user runs first."""

import re
from pathlib import Path

import pytest
from helpers import global_data

ROOT = Path(__file__).parent.parent


def run_example(page):
    names = {}
    exec(re.search(r"```python\n(.*?)```", (ROOT / page).read_text(), re.DOTALL)[1], names)
    return names


def test_the_readme(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    for number, member in enumerate(global_data(), start=1):
        member.to_netcdf(f"r{number}.nc")
    assert run_example("README.md")["ensemble"].shape == (20, 80, 5, 12)


def test_the_copula():
    names = run_example("docs/own-models.md")
    assert names["fit"].params.length == pytest.approx(3, abs=3 * float(names["errors"].length))
    assert names["errors"].length < 0.3
