"""Imports for `socp-ems step`, which runs once a step and spends most of its time on them."""

import sys
from contextlib import suppress
from importlib import import_module
from types import ModuleType

# cvxpy and pandapower import these whenever they find them, and a controller uses none.
OPTIONAL = ("osqp", "scs", "matplotlib", "plotly", "openpyxl")
UNUSED = ("pandapower.estimation", "pandapower.grid_equivalents", "pandapower.shortcircuit")


def import_for_control() -> None:
    """Import cvxpy and pandapower without those modules. They can still be imported afterwards."""
    stand_ins = dict.fromkeys(OPTIONAL) | {name: ModuleType(name) for name in UNUSED}
    stand_ins = {name: module for name, module in stand_ins.items() if name not in sys.modules}
    sys.modules.update(stand_ins)  # type: ignore[arg-type]
    try:
        with suppress(ImportError):  # a version that needs one of them is imported in full later
            import_module("socp_ems.case.case")
    finally:
        for name in stand_ins:
            del sys.modules[name]
