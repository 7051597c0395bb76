"""Network files to pandapower nets. Opening a file runs no code from it."""

from os import PathLike
from pathlib import Path

from pandapower import pandapowerNet

from socp_ems.errors import InputError, some
from socp_ems.io.input_files import decode, naming, parsing, read_bytes
from socp_ems.io.networks.checks import check_tables
from socp_ems.io.networks.matlab.binary import read_mat
from socp_ems.io.networks.matlab.script import read_script
from socp_ems.io.networks.matpower.case import net_from_matpower
from socp_ems.io.networks.pandapower_files.excel import net_from_excel
from socp_ems.io.networks.pandapower_files.json_data import net_from_json

__all__ = ["NETWORK_SUFFIXES", "read_network"]

_FORMATS = {
    ".json": ("a pandapower JSON file", lambda data: net_from_json(decode(data)[0])),
    ".xlsx": ("a pandapower Excel file", net_from_excel),
    ".m": ("a MATPOWER case", lambda data: net_from_matpower(read_script(decode(data)[0]))),
    ".mat": ("a MATPOWER case", lambda data: net_from_matpower(read_mat(data))),
}
NETWORK_SUFFIXES = tuple(_FORMATS)


def read_network(path: str | PathLike[str]) -> pandapowerNet:
    """Read a pandapower (.json, .xlsx) or MATPOWER (.m, .mat) file.

    Args:
        path: The file. Its suffix tells the format. No code in it is run, so pickles are refused.

    Returns:
        A pandapower net, in pandapower's units, for `Case.from_pandapower`. `net["reader_notes"]` lists, in
        sentences, what was left out or assumed.

    Raises:
        InputError: If the file is missing, damaged or of another format. The message names it.
    """
    path = Path(path)
    suffix = path.suffix.lower()
    with naming(path):
        if suffix in (".p", ".pkl", ".pickle"):
            raise InputError(
                "is a pickle, which can run code when opened. If you trust it, convert it with "
                "pandapower.to_json(pandapower.from_pickle(path), 'feeder.json')."
            )
        if suffix == ".dss":
            raise InputError(
                "is an OpenDSS circuit, which no pandapower net can hold. Use ems.Case.from_opendss."
            )
        if suffix not in _FORMATS:
            raise InputError(
                f"is not a network file. Use one that ends in {some([*NETWORK_SUFFIXES, '.dss'])}."
            )
        kind, reader = _FORMATS[suffix]
        with parsing(kind):
            net = reader(read_bytes(path))
            check_tables(net)
    if not isinstance(net.name, str) or not net.name:
        net.name = path.stem
    return net
