"""The package imports its names on first use, so that help comes at once."""

import ast
import tomllib
from pathlib import Path

import kfjax as kf

SOURCE = Path(kf.__file__)


def test_the_table_agrees_with_all_and_with_what_type_checkers_see():
    imports = [n for n in ast.walk(ast.parse(SOURCE.read_text())) if isinstance(n, ast.ImportFrom)]
    declared = {name.name: node.module for node in imports for name in node.names}
    homes = {name: f"kfjax.{module}" for name, module in kf._HOMES.items()}
    assert declared == homes | dict.fromkeys(kf._TOPICS, "kfjax")
    assert set(kf.__all__) == set(homes) <= set(dir(kf))
    assert all(getattr(kf, name).__name__ == name for name in kf.__all__)
    assert not hasattr(kf, "smoothe")


def test_the_version_is_the_projects(kfjax):
    project = tomllib.loads((SOURCE.parents[1] / "pyproject.toml").read_text())["project"]
    assert kfjax("--version").out == f"kfjax {project['version']}\n"
