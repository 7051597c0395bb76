"""What a case assumes about a circuit, and what it leaves out of the file."""

from collections.abc import Callable, Iterator

from socp_ems.errors import some
from socp_ems.io.networks.opendss.circuit import CONTROLS, DISPATCHERS, PROTECTION, Circuit
from socp_ems.io.networks.opendss.conductors import Conductors
from socp_ems.io.networks.opendss.describe import Record
from socp_ems.io.networks.opendss.loads import TABLES, is_rewired, is_scaled
from socp_ems.io.networks.opendss.plants import DROOP_PU, controls_of, keeps_power_factor
from socp_ems.network.model import Network
from socp_ems.network.phases.connections import EARTH

Finding = tuple[list[str], str]  # the elements that it is about, if any are, and what it says of them

PLAUSIBLE_PU = (0.88, 1.3)  # without load. A base that is meant for another connection gives 0.87 or 1.73
INVERTERS = ("pvsystem", "storage")


def notes_of(conductors: Conductors, network: Network) -> list[str]:
    circuit = conductors.circuit
    findings = [*_of_connections(conductors, network), *_of_controls(circuit), *_of_elements(circuit)]
    about_elements = [f"{some(names, 4)}: {text}" for names, text in findings if names]
    return [*circuit.script.notes, *_general(circuit, network), *about_elements]


def _general(circuit: Circuit, network: Network) -> Iterator[str]:
    if unstated := [field for field in ("min_vm_pu", "max_vm_pu") if field not in circuit.limits]:
        values = " and ".join(f"{network.buses[field].iloc[0]:g}" for field in unstated)
        yield f"Voltage limits of {values} pu come from the circuit's NormVminpu and NormVmaxpu."
    if circuit.options["derived_bases"]:
        yield "The circuit lacks voltage bases, so they are taken from its sources and windings."
    if not circuit["load"]:
        yield "The script leaves no load enabled."
    lines = circuit["line"]
    if unrated := sum(not line["amps"] for line in lines):
        yield f"{unrated} of {len(lines)} lines have no NormAmps in the file, so their current is not limited."
    if circuit["sgen"] or circuit["storage"]:
        yield "The circuit's plants and storage give constant power, also beyond their VMinpu and VMaxpu."


def _named(circuit: Circuit, kinds: tuple[str, ...], holds: Callable[[Record], object] = bool) -> list[str]:
    return [f"{kind} {record['name']}" for kind in kinds for record in circuit[kind] if holds(record)]


def _of_connections(conductors: Conductors, network: Network) -> Iterator[Finding]:
    assert network.phases
    circuit, buses, voltage = conductors.circuit, network.phases.buses, conductors.no_load.tolist()
    misfits = []
    for bus, nodes in buses.items():
        sizes = [
            abs(voltage[plus] - voltage[minus]) / nominal for plus, minus, nominal in nodes.ports().values()
        ]
        if not PLAUSIBLE_PU[0] < max(sizes) < PLAUSIBLE_PU[1]:
            misfits.append(f"bus {bus} ({max(sizes):.2f} pu)")
    yield misfits, "far from 1 pu even without load. Check the script's VoltageBases, or use SetkVBase."

    cut_off, rewired, unearthed = [], [], []
    for table in TABLES:
        for element, record in enumerate(circuit[table]):
            name = f"{record.get('kind', table)} {record['name']}"
            if (connection := network.phases.connections.get((table, element))) is None:
                cut_off.append(name)
            elif table != "load" and is_rewired(conductors, record):
                rewired.append(name)
            elif any(port.minus == EARTH and not conductors.earthed[port.plus] for port in connection.ports):
                unearthed.append(name)
    yield cut_off, "without a supply on one or more phases, and so off on all."
    yield rewired, "connected in delta, since no winding there is earthed."
    yield unearthed, "joined to earth where no winding is, so the flow may have no solution. Check its Conn."


def _of_controls(circuit: Circuit) -> Iterator[Finding]:
    yield _named(circuit, DISPATCHERS), "left out, since plans dispatch in their place."
    yield _named(circuit, PROTECTION), "switches and protection stay as the script leaves them."
    if not circuit.controllers:
        return
    if circuit.options["controlmode"] == "off":
        yield _named(circuit, CONTROLS), "at rest, since the script sets ControlMode=Off."
        return
    if circuit.options["controlmode"] != "static":
        yield _named(circuit, CONTROLS), "taken to come to rest within each step, as with ControlMode=Static."
    yield (
        _named(circuit, ("regcontrol",), lambda r: "yes" in (r["reversible"], r["cogen"])),
        "taken to face forward until the backflow passes RevThreshold. OpenDSS judges every step.",
    )
    yield (
        _named(circuit, ("invcontrol",), lambda r: r["rateofchangemode"] != "inactive"),
        "follows its curve at once, without its RateOfChangeMode.",
    )
    for kind in INVERTERS:
        off_earth = [r for r in circuit[kind] if r["conn"] == "delta" or r["nodes"][0][-1]]
        yield (
            [f"{kind} {record['name']}" for record in off_earth if controls_of(circuit, kind, record)],
            "its curves read the voltage across it, where OpenDSS's InvControl reads that to earth.",
        )


def _of_elements(circuit: Circuit) -> Iterator[Finding]:
    def named(kind: str, holds: Callable[[Record], object]) -> list[str]:
        return _named(circuit, (kind,), holds)

    yield named("fault", bool), "stays on the network in every step. Disable it for normal operation."
    yield named("vsource", lambda r: r["yearly"] or r["daily"]), "its shape is left out."
    yield named("load", lambda r: r["cvrcurve"]), "its CVRCurve is left out."
    yield (
        named("load", lambda r: not is_scaled(r)),
        "fixed or exempt, so a shape for all loads leaves it alone.",
    )
    yield named("storage", lambda r: r["effcurve"]), "its EffCurve is left out."
    yield named("storage", bool), "dispatched by the plan, whatever its State, DispMode and shapes say."
    yield (
        named("generator", lambda r: r["model"] == 3),
        f"holds its Vpu within {DROOP_PU:g} pu, as far as MinKvar and MaxKvar allow.",
    )
    yield named("generator", lambda r: r["usefuel"] == "yes"), "its fuel is not limited."
    yield named("generator", lambda r: r["dispvalue"]), "always on, whatever its DispValue."
    yield (
        _named(circuit, ("generator", *INVERTERS), lambda r: r["balanced"] == "yes" and r["phases"] > 1),
        "feeds equal powers on its phases, not balanced currents.",
    )
    yield (
        named(
            "pvsystem", lambda r: r["pfpriority"] == "yes" and not keeps_power_factor(circuit, "pvsystem", r)
        )
        + named("storage", lambda r: r["pfpriority"] == "yes"),
        "its PFPriority is left out.",
    )
