"""An OpenDSS circuit as plain data: what a case keeps of a `.dss` file."""

import base64
import json
from dataclasses import dataclass, field
from os import PathLike
from pathlib import Path
from typing import Any, Self

import numpy as np

from socp_ems.errors import InputError, some
from socp_ems.io.networks.opendss import describe
from socp_ems.io.networks.opendss.describe import PASSIVE, Record
from socp_ems.io.networks.opendss.engine import isolated
from socp_ems.io.networks.opendss.script import Command, Script, read_script
from socp_ems.network.single_line import Plant, SingleLine

PLANTS = ("pvsystem", "generator")  # the table "sgen", in this order
CONTROLS = ("regcontrol", "capcontrol", "invcontrol")
DISPATCHERS = ("storagecontroller", "gendispatcher")
PROTECTION = ("fuse", "relay", "recloser", "swtcontrol")
OBSERVERS = ("monitor", "energymeter", "sensor")
KNOWN = {*PASSIVE, *PLANTS, *CONTROLS, *DISPATCHERS, *PROTECTION, *OBSERVERS, "vsource", "load", "storage"}
REFUSED_OPTIONS = {
    "loadmodel": ("powerflow", "Set LoadModel=Admittance", "Give the loads model=2 instead"),
    "cktmodel": ("multiphase", "Set CktModel=Positive", "Use the circuit with all its phases"),
}


@dataclass(frozen=True, eq=False, repr=False)
class Circuit:
    """The script, what `describe` found once it had run, and what the case changes in it."""

    script: Script
    data: Record
    limits: dict[str, float] = field(default_factory=dict)  # min_vm_pu and the like, for the whole circuit
    controllers: bool = True  # whether its RegControls, CapControls and InvControls act
    curves: dict[str, dict[str, Any]] = field(default_factory=dict)  # the keys of `Curves`, by row of "sgen"

    @classmethod
    def read(cls, path: str | PathLike[str]) -> Self:
        script = read_script(path := Path(path).expanduser())
        circuit = cls(script, isolated(script, Path(describe.__file__)))
        unknown = [kind for kind in circuit.data["elements"] if kind not in KNOWN]
        if names := [f"{kind}.{record['name']}" for kind in unknown for record in circuit[kind]]:
            raise InputError(
                f"{path}: {some(names)} cannot be modelled. Disable it, or state its power as a Generator."
            )
        for option, (usual, command, remedy) in REFUSED_OPTIONS.items():
            if circuit.options[option] != usual:
                raise InputError(f"{path}: `{command}` cannot be modelled. {remedy}.")
        growing = [f"load.{record['name']}" for record in circuit["load"] if record["growth"]]
        if growing and circuit.options["year"]:
            raise InputError(
                f"{path}: the GrowthShape of {some(growing)} cannot be modelled. Use Set %Growth, or Set Year=0."
            )
        return circuit

    def __getitem__(self, kind: str) -> list[Record]:
        """The enabled elements of a class. "sgen" gives the PV systems, then the generators."""
        if kind == "sgen":
            return [record | {"kind": own} for own in PLANTS for record in self[own]]
        return self.data["elements"].get(kind, [])

    def __repr__(self) -> str:
        return f"<OpenDSS circuit '{self.name}': {len(self.data['buses'])} buses>"

    @property
    def name(self) -> str:
        return self.data["name"]

    @property
    def options(self) -> Record:
        return self.data["options"]

    @property
    def growth(self) -> float:
        """The factor on all loads in the script's `Year`."""
        return (1 + self.options["%growth"] / 100) ** max(self.options["year"] - 1, 0)

    def controls(self, kind: str) -> list[Record]:
        """Those of this class that act."""
        return self[kind] if self.controllers and self.options["controlmode"] != "off" else []

    @property
    def branches(self) -> list[tuple[str, str, str, Record]]:
        """The two buses, class and record of each closed element between buses. Further windings add further rows."""
        return [
            (record["buses"][0], bus, kind, record)
            for kind in PASSIVE
            for record in self[kind]
            if not any(all(opened[: record["phases"]]) for opened in record["is_open"])
            for bus in dict.fromkeys(record["buses"][1:])
            if bus != record["buses"][0]
        ]

    @property
    def single_line(self) -> SingleLine:
        buses = self.data["buses"]
        return SingleLine(
            bus_names=dict.fromkeys(buses, ""),
            places={bus: (values[1], values[2]) for bus, values in buses.items() if len(values) > 1},
            branches=[(a, b, f"{kind} {record['name']}") for a, b, kind, record in self.branches],
            sources={f"vsource {record['name']}": record["buses"][0] for record in self["vsource"]},
            plants=[
                Plant(
                    ("sgen", row), f"{own['kind']} {own['name']}", own["buses"][0], own["kind"] == "pvsystem"
                )
                for row, own in enumerate(self["sgen"])
            ],
            transformers=frozenset(
                f"{kind} {record['name']}" for kind in ("transformer", "autotrans") for record in self[kind]
            ),
        )

    def identity(self) -> dict[str, Any]:
        """All that bears on a result. Stored digests depend on its exact form."""
        return {
            "script": self.script.digest(),
            "limits": self.limits,
            "controllers": self.controllers,
            "curves": self.curves,
        }

    def to_json(self) -> str:
        script = vars(self.script) | {
            "commands": [command._replace(file=Path(command.file).name) for command in self.script.commands],
            "files": {name: base64.b64encode(data).decode() for name, data in self.script.files.items()},
            "source": Path(self.script.source).name,
            "file_sources": {},
        }
        return json.dumps(vars(self) | {"script": script})

    @classmethod
    def from_json(cls, text: str) -> Self:
        """Its script is kept, and not run."""
        fields = json.loads(text)
        script = fields["script"]
        script |= {
            "commands": tuple(Command(*command) for command in script["commands"]),
            "files": {name: base64.b64decode(data) for name, data in script["files"].items()},
            "notes": tuple(script["notes"]),
        }
        return cls(**fields | {"script": Script(**script)})


def matrix_of(values: list[float]) -> np.ndarray:
    """A primitive admittance matrix, as `describe` lists it."""
    flat = np.array(values).view(complex)
    return flat.reshape(round(len(flat) ** 0.5), -1).T
