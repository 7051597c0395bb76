"""The OpenDSS commands that set one step of a result, to run after the circuit's master file."""

import re

import numpy as np
import pandas as pd

from socp_ems.io.networks.opendss.circuit import DISPATCHERS, PROTECTION, Circuit
from socp_ems.io.networks.opendss.describe import PASSIVE
from socp_ems.io.networks.opendss.reader import cut_off
from socp_ems.io.networks.opendss.regulators import CLASS_OF, bank_commands, position_commands

REPLACED = ("pvsystem", "storage", "generator", "invcontrol", *DISPATCHERS, *PROTECTION)
SOLVER = "Set Mode=Snapshot LoadMult=1 GenMult=1 Year=0 Tolerance=1e-9 MaxIterations=300 MaxControlIter=200"


class StepCommands:
    """Each port of a device is a Generator of constant power, which takes the place of the circuit's own element.

    The tables are those of a result.
    """

    def __init__(self, circuit: Circuit, tables: dict[str, pd.DataFrame]) -> None:
        self._circuit, self._ports = circuit, tables["ports"]
        self._positioned = tables.get(
            "positioned", pd.DataFrame(columns=["device", "table", "element", "controller"])
        )
        self._loads = loads = tables["elements"][tables["elements"].table == "load"]
        self._load_names = [
            circuit["load"][element]["name"] for element in loads.element[loads.field == "p_mw"]
        ]
        self._records = {(table, r["name"]): r for table, kind in CLASS_OF.items() for r in circuit[kind]}
        self._generators = _generator_names(self._ports, {record["name"] for record in circuit["generator"]})
        self.controlled = self._positioned.device[self._positioned.controller != ""].tolist()

    def prepare(self) -> list[str]:
        """What all steps share. It may be run again on the same circuit."""
        circuit, acting = self._circuit, set(self._positioned.controller)
        # Those that rest are disabled first, since `Set Mode` resets the others and what they switch.
        commands = [f"Disable {kind}.*" for kind in REPLACED if circuit[kind] or kind == "generator"]
        for kind in ("regcontrol", "capcontrol"):
            names = [f"{kind}.{record['name']}" for record in circuit[kind]]
            commands += [f'Disable "{name}"' for name in names if name not in acting]
        commands += [f'Disable "Load.{record["name"]}"' for record in cut_off(circuit, "load")]
        return [*commands, SOLVER, *self._switches(), *self._banks(), *self._new_generators()]

    def _switches(self) -> list[str]:
        """The state of each SwtControl's switch, which may still be pending after the master file."""
        commands, records = [], {(kind, r["name"]): r for kind in PASSIVE for r in self._circuit[kind]}
        for control in self._circuit["swtcontrol"]:
            kind, _, name = control["switchedobj"].partition(".")
            terminal = int(control["switchedterm"])
            states = records[kind, name]["is_open"][terminal - 1] if (kind, name) in records else []
            for conductor, is_open in enumerate(states, 1):
                commands.append(f'{"Open" if is_open else "Close"} "{kind}.{name}" {terminal} {conductor}')
        return commands

    def _banks(self) -> list[str]:
        """Those with a CapControl, as the script leaves them. To disable or reset a control moves its bank."""
        switched = {control["capacitor"] for control in self._circuit["capcontrol"]}
        banks = [record for record in self._circuit["capacitor"] if record["name"] in switched]
        return [command for bank in banks for command in bank_commands(bank, bank["states"])]

    def _new_generators(self) -> list[str]:
        """An earlier step may have left one of the same name. `Edit` then finds that, and the new one stays off."""
        if not self._generators:
            return []
        new = [f"New Generator.{name} enabled=no" for name in self._generators]
        commands = ["Set AllowDuplicates=Yes", *new, "Set AllowDuplicates=No"]
        for name, port in zip(self._generators, self._ports.itertuples(), strict=True):
            kv = port.nominal * self._circuit.data["buses"][port.bus][0]
            commands.append(
                f'Edit Generator.{name} phases=1 bus1="{port.bus}.{port.plus}.{port.minus}" kv={kv:.9g} kw=0 kvar=0 '
                "model=1 vminpu=0.01 vmaxpu=100 enabled=yes"
            )
        return commands

    def loads(self, series: pd.Series, load_shares: pd.Series) -> list[str]:
        rows = self._loads
        share = load_shares.reindex(rows.load_class).fillna(1.0).to_numpy(float)
        power = (
            1000
            * share
            * (rows.scale.to_numpy() * series.to_numpy()[rows["column"]] + rows.offset.to_numpy())
        )
        return [
            f'Edit "Load.{name}" kw={kw:.12g} kvar={kvar:.12g}'
            for name, (kw, kvar) in zip(self._load_names, power.reshape(-1, 2).tolist(), strict=True)
        ]

    def setpoints(self, kva: np.ndarray) -> list[str]:
        """For the power that each port feeds."""
        return [
            f"Edit Generator.{name} kw={power.real:.12g} kvar={power.imag:.12g}"
            for name, power in zip(self._generators, kva.tolist(), strict=True)
        ]

    def positions(self, positions: pd.Series, at_rest: bool) -> list[str]:
        """Unless all controllers are `at_rest`, they are held, since OpenDSS would find no end."""
        commands = [
            command
            for row in self._positioned.itertuples()
            for command in position_commands(
                self._records[row.table, row.element], int(positions[row.device])
            )
        ]
        return [*commands, f"Set ControlMode={'Static' if at_rest else 'Off'}"]


def _generator_names(ports: pd.DataFrame, taken: set[str]) -> list[str]:
    names = []
    for device, port, count in zip(
        ports.device, ports.port, ports.groupby("device").port.transform("size"), strict=True
    ):
        name = re.sub(r"[^a-z0-9_-]", "_", (device if count == 1 else f"{device}_{port}").lower())
        while name in taken:
            name += "_"
        taken.add(name)
        names.append(name)
    return names
