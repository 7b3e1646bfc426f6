"""Print the requirements of pyproject.toml, each pinned to its lower bound."""

import tomllib
from pathlib import Path

project = tomllib.loads(Path("pyproject.toml").read_text())["project"]
extras = [line for name in ("dask", "tables") for line in project["optional-dependencies"][name]]
for requirement in project["dependencies"] + extras:
    package, semicolon, marker = requirement.partition(";")
    print(package.replace(">=", "==") + semicolon + marker)
