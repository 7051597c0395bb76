"""The same few nets and series are built or loaded hundreds of times. Here each is made once, and then copied."""

import copy
import pickle
from functools import lru_cache, wraps

from pandapower import pandapowerNet
from pandapower.networks import power_system_test_cases

from socp_ems.io import networks
from socp_ems.io.cases import series
from socp_ems.io.networks.pandapower_net.copies import copy_net


def made_once(make, key=lambda *arguments, **keywords: (arguments, keywords)):
    """For a function whose result follows from its `key` alone. Each caller gets a copy of its own."""
    shelf = lru_cache(64)(lambda pickled: [])

    @wraps(make)
    def copied(*arguments, **keywords):
        if not (kept := shelf(pickle.dumps(key(*arguments, **keywords)))):
            kept.append(copy.deepcopy(make(*arguments, **keywords)))
        return (copy_net if isinstance(kept[0], pandapowerNet) else copy.deepcopy)(kept[0])

    return copied


def _file_and_settings(path, *arguments, **keywords):
    return (path.read_bytes() if path.is_file() else None), path.name, arguments, keywords


def read_files_once(patch):
    patch.setattr(power_system_test_cases, "from_json", made_once(power_system_test_cases.from_json))
    patch.setattr(networks, "net_from_json", made_once(networks.net_from_json))
    patch.setattr(series, "read_file", made_once(series.read_file, _file_and_settings))
