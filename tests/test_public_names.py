"""The names of `socp_ems` load lazily, and editors and type checkers still see them."""

import ast
from pathlib import Path

import socp_ems as ems

TREE = ast.parse(Path(ems.__file__).read_text(encoding="utf-8"))
BLOCKS = {ast.unparse(node.test): node.body for node in TREE.body if isinstance(node, ast.If)}


def test_the_imports_for_type_checkers_match_the_lazy_table():
    imports = [node for node in BLOCKS["TYPE_CHECKING"] if isinstance(node, ast.ImportFrom)]
    homes = {alias.name: node.module for node in imports for alias in node.names}
    assert homes == {"forecasting": "socp_ems"} | {
        name: f"socp_ems.{home}" for name, home in ems._HOMES.items()
    }
    assert sorted(ems.__all__) == sorted([*homes, "EmsError", "InputError", "SolverError"])


def test_each_name_is_listed_and_documented():
    assert [name for name in dir(ems) if not name.startswith("_")] == sorted(ems.__all__)
    assert [name for name in ems.__all__ if not getattr(ems, name).__doc__] == []
    assert "power_kw (required): The most that it discharges" in ems.Battery.__doc__


def test_type_checkers_do_not_see_the_hook_that_would_excuse_a_misspelt_name():
    assert [ast.unparse(node) for node in TREE.body if "__getattr__" in ast.unparse(node)] == [
        "if not TYPE_CHECKING:\n    __getattr__ = _load"
    ]
