"""What `optimize` and `simulate` return."""

from dataclasses import dataclass, field, replace
from typing import TYPE_CHECKING, Any

import pandas as pd

from socp_ems.errors import InputError
from socp_ems.io.local_time import local_time
from socp_ems.io.networks.opendss.circuit import Circuit
from socp_ems.io.networks.opendss.steps import StepCommands
from socp_ems.io.networks.pandapower_net.single_line import single_line_of
from socp_ems.network.single_line import SingleLine
from socp_ems.powerflow.audit.islands import IslandSnapshots, holders_in
from socp_ems.report.money import money
from socp_ems.results.tables import Tables, load_shares, port_kva, positioned_readings, readings_of

if TYPE_CHECKING:
    from pandapower import pandapowerNet

MAX_NOTICES = 3


def _table(name: str, meaning: str) -> Any:
    return property(lambda result: result.tables[name], doc=meaning)


@dataclass(frozen=True, repr=False, eq=False)
class Result:
    """A plan or a run, as found by the AC power flow.

    Its tables are DataFrames, indexed by the start of each step. Powers are means over the step, and money is in
    the tariff's currency.

    Attributes:
        summary: The verdict, costs, energies in kWh and assumptions, as plain numbers, lists and text.
        tables: Every table by name. The usual ones are also attributes, such as `p_kw` and `vm_pu`.
        net: The case's copy of the net or circuit, without setpoints. `to_pandapower` and `to_opendss` add those.
        fine: Where inputs are finer than steps: powers, voltages, loadings, series and readings for each
            interval. Otherwise it is empty.
    """

    summary: dict[str, Any]
    tables: Tables
    net: "pandapowerNet | Circuit"
    fine: Tables = field(default_factory=dict)
    _forecast: Any = None  # as given to `simulate`; an object cannot be saved

    p_kw = _table("p_kw", "Time x device: active power in kW. Positive feeds the grid.")
    q_kvar = _table("q_kvar", "Time x device: reactive power in kvar. Positive feeds the grid.")
    grid_kw = _table("grid_kw", "Time x meter: active power in kW. Positive is import.")
    vm_pu = _table(
        "vm_pu",
        "Time x bus: voltage in pu, at the step's mean powers, and as a mean over its phases. NaN without supply.",
    )
    loading_percent = _table(
        "loading_percent",
        "Time x branch, such as 'line 3': percent of its rating, at its worse end and the step's mean powers.",
    )
    prices = _table("prices", "Time x bus: the plan's marginal cost of one more kWh of load.")
    binding = _table(
        "binding", "The limits that bound the plan, and what one unit more would save in that step."
    )
    violations = _table(
        "violations", "Each broken limit: time, element, limit, value, bound, excess and worst_at."
    )
    validation = _table(
        "validation", "Per step: the relaxation gap, and the model's errors against the AC flow."
    )
    steps = _table("steps", "Per step: cost, totals of power, what the controller did and how long it took.")
    readings = _table("readings", "Time x 'device.reading': states of charge, temperatures and the like.")

    @property
    def cost(self) -> float:
        """The bill at the meters, plus wear, fuel, moves and the value of unserved load, over all steps."""
        return self.summary["cost"]

    @property
    def bills(self) -> pd.DataFrame:
        """By meter, of the sources and then of the customers: kWh, bill, and saving against the baseline.

        A source pays for the losses, and for what lies behind no customer's meter.
        """
        if "bills" not in self.tables:
            raise InputError("An earlier version made this result, without bills. Run its case again.")
        return self.tables["bills"]

    @property
    def secure(self) -> bool:
        """Whether every load is served and every limit holds, within 1e-4 pu and 0.1 points of loading."""
        return self.summary["secure"]

    @property
    def lower_bound(self) -> float | None:
        """No secure schedule of this horizon costs less. None for a run, and for models that give no bound."""
        return self.summary.get("lower_bound")

    @property
    def vm_phase_pu(self) -> pd.DataFrame:
        """Time x (bus, phase): the voltage to earth in pu, at the step's mean powers."""
        return self._by_phase("vm_phase_pu", self.vm_pu)

    @property
    def vm_service_pu(self) -> pd.DataFrame:
        """Time x (bus, phase): the voltages that the limits hold, against the neutral or, as "ab", between phases."""
        return self.tables.get("vm_service_pu", self.vm_phase_pu)

    @property
    def phase_prices(self) -> pd.DataFrame:
        """Time x (bus, phase): the plan's marginal cost of one more kWh of load there."""
        return self._by_phase("phase_prices", self.prices)

    @property
    def unbalance_percent(self) -> pd.DataFrame:
        """Time x bus with three phases: the negative sequence of its voltage, in percent of the positive."""
        return self.tables["unbalance_percent"] if "unbalance_percent" in self.tables else 0 * self.vm_pu

    def _by_phase(self, name: str, balanced: pd.DataFrame) -> pd.DataFrame:
        if name in self.tables:
            return self.tables[name]
        columns = pd.MultiIndex.from_product([balanced.columns, list("abc")], names=["bus", "phase"])
        return pd.DataFrame(balanced.to_numpy().repeat(3, axis=1), balanced.index, columns)

    @property
    def soc(self) -> pd.DataFrame:
        """Time x store: the state of charge at the end of each step, from 0 to 1."""
        return readings_of(self.readings, "soc")

    @property
    def positions(self) -> pd.DataFrame:
        """Time x tap changer or capacitor bank, also the net's own: its whole position at the end of each step."""
        return positioned_readings(self.tables, self.readings, "position")

    @property
    def incentives(self) -> pd.DataFrame:
        """Time x load class: what is added to its price per kWh."""
        return readings_of(self.readings, "incentive")

    @property
    def single_line(self) -> SingleLine:
        """The buses, closed branches and sources of its net, as the report draws them."""
        drawing = self.net.single_line if isinstance(self.net, Circuit) else single_line_of(self.net)
        if (islands := self.tables.get("islands")) is None:
            return drawing
        formed = {
            f"island {name}": int(self.tables["devices"].bus[name]) for name in islands.index[islands.always]
        }
        return replace(drawing, sources=drawing.sources | formed)

    def to_pandapower(self, time: Any, fine: bool = False) -> "pandapowerNet":
        """One step as a pandapower net, to check it with `runpp` or to study it further.

        Args:
            time: The start of a step, as a time stamp or text. Without a zone, it is on the case's clock.
            fine: Take the interval that starts then, such as the `worst_at` of a violation, not the step's mean.

        Returns:
            A copy of the net with that step's loads, setpoints and positions, in MW and Mvar. Each device that
            the net did not hold is an `sgen` of the same name, or on a net with phases an `asymmetric_sgen`.
            In an island the grid is out of service, and the unit that holds the voltage is a slack `gen`.

        Raises:
            InputError: If no step starts at `time`, or if the case was an OpenDSS circuit.
        """
        if isinstance(self.net, Circuit):
            raise InputError(
                "This is the result of an OpenDSS circuit, which is no pandapower net. Use to_opendss."
            )
        step, ports = self._step(time, fine), self.tables.get("ports")
        holders = holders_in(self.tables, step["readings"].iloc[0])
        snapshots = IslandSnapshots(self.net, self.tables, holders, ports=ports, nominal=ports is not None)
        snapshots.move(positioned_readings(self.tables, step["readings"], "position").iloc[0])
        series, p_kw, q_kvar, vm_pu = (step[name].iloc[0] for name in ("series", "p_kw", "q_kvar", "vm_pu"))
        kva = None if ports is None else port_kva(ports, step)[0]
        snapshots.set(series, p_kw, q_kvar, load_shares(step["readings"]).iloc[0], vm_pu, kva)
        return snapshots.converged_net()

    def to_opendss(self, time: Any, fine: bool = False) -> list[str]:
        """The OpenDSS commands that set one step, to run after the circuit's master file.

        Args:
            time: The start of a step, as a time stamp or text. Without a zone, it is on the case's clock.
            fine: Take the interval that starts then, such as the `worst_at` of a violation, not the step's mean.

        Returns:
            Commands that set every load, tap and capacitor, and end with `Solve`. Each device is a `Generator` of
            constant power on each of its phases. The circuit's own controls stay live unless the case plans them.

        Raises:
            InputError: If no step starts at `time`, or if the case was no OpenDSS circuit.
        """
        if not isinstance(self.net, Circuit):
            raise InputError(
                "This is the result of a pandapower net, not of an OpenDSS circuit. Use to_pandapower."
            )
        step, commands = self._step(time, fine), StepCommands(self.net, self.tables)
        positions, hunting = (
            positioned_readings(self.tables, step["readings"], k) for k in ("position", "hunting")
        )
        return [
            *commands.prepare(),
            *commands.loads(step["series"].iloc[0], load_shares(step["readings"]).iloc[0]),
            *commands.setpoints(port_kva(self.tables["ports"], step)[0]),
            *commands.positions(positions.iloc[0], not hunting.any(axis=None)),
            "Solve",
        ]

    def _step(self, time: Any, fine: bool) -> Tables:
        """One row of the tables that set a step."""
        tables = self.fine if fine and self.fine else self.tables
        times = tables["series"].index
        if (time := local_time(time, times.tz, "time")) not in times:
            raise InputError(f"No step starts at {time}. The steps run from {times[0]} to {times[-1]}.")
        return {name: tables[name].loc[[time]] for name in ("series", "p_kw", "q_kvar", "vm_pu", "readings")}

    def plot(self) -> Any:
        """Draw voltages (pu), loading (%), positions, state of charge and power (kW) over time.

        Returns:
            A matplotlib figure. A notebook shows it, and its `savefig` writes it to a file.
        """
        from socp_ems.report.plots import overview  # matplotlib is slow to import

        return overview(self)

    def __repr__(self) -> str:
        summary = self.summary
        verdict = "secure" if self.secure else f"{summary['violations']} violations"
        if summary.get("settings", {}).get("step_means"):
            verdict += " on step means"
        if summary["fallback_steps"]:
            verdict += f", {summary['fallback_steps']} fallback steps"
        cost = money(self.cost, summary.get("currency"))
        if summary.get("saving") is not None:
            cost += f", saving {summary['saving']:z,.2f}"
        lines = [
            f"<Result of '{summary['case']}': {verdict}, cost {cost}, {summary['steps']} steps from "
            f"{self.steps.index[0]:%Y-%m-%d %H:%M}, {summary['policy']} with {summary['network']}>",
            *summary["causes"],
            *summary["unmet"],
            *(f"{steps} steps fell back to the {reason}" for reason, steps in summary["fallbacks"].items()),
            *summary.get("notices", [])[:MAX_NOTICES],
        ]
        return "\n".join(lines)
