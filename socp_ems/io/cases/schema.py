"""The keys of a case file. Devices, the tariff and `[run]` are declared with their classes."""

from typing import Any, Literal

from pydantic import Field, model_validator

from socp_ems.case.envelopes import Envelopes
from socp_ems.case.hosting import Hosting
from socp_ems.case.security import Contingencies, Outage, Reconfiguration, Security
from socp_ems.case.settings import Settings
from socp_ems.case.sizing import Sizing
from socp_ems.case.uncertainty import Uncertainty
from socp_ems.devices.curves import Curves
from socp_ems.devices.field_docs import Documented
from socp_ems.devices.parameters import AnySignal, Parameters
from socp_ems.io.series.dates import FIRST_YEAR, LAST_YEAR
from socp_ems.io.series.settings import ReadSettings
from socp_ems.tariffs import meter  # noqa: F401  (registers the device type, which lives outside devices/)
from socp_ems.tariffs.tariff import Tariff

FORMAT = 1


class NetworkTable(Parameters):
    """The network. Without this table, the site is one bus with one meter."""

    file: str | None = None
    """A pandapower (.json, .xlsx), MATPOWER (.m, .mat) or OpenDSS (.dss) file, relative to the case file."""
    grid: bool = True
    """If false, the external grids are out of service. Without `file`, the site is then one bus off the grid."""
    min_vm_pu: float | None = Field(None, gt=0)
    """Replaces the lower voltage limit of every bus."""
    max_vm_pu: float | None = Field(None, gt=0)
    """Replaces the upper voltage limit of every bus."""
    max_loading_percent: float | None = Field(None, gt=0)
    """Replaces the loading limit of every line and transformer."""
    max_unbalance_percent: float | None = Field(None, gt=0)
    """Limits the negative sequence of every bus's voltage, against the positive."""
    zero_sequence_ratio: float | None = Field(None, gt=0)
    """Where a pandapower net lacks zero-sequence data: the Z0 / Z1 to assume for lines. The rest gets usual values."""
    controllers: bool = True
    """Whether the network's own tap, capacitor and inverter controllers act."""
    open: tuple[Outage, ...] = ()
    """Switches to open and lines to take out of service, such as "switch 3" or "line 6"."""
    close: tuple[Outage, ...] = ()
    """Switches to close and lines to put in service."""

    @model_validator(mode="after")
    def _check_file(self) -> "NetworkTable":
        if self.file is None and self.grid:
            raise ValueError("file is required, unless grid = false. Name the network's file")
        return self


class SeriesTable(ReadSettings, Documented):
    """A series file."""

    file: str
    """A CSV, Excel or Parquet file, relative to the case file."""
    unit: str
    """W, kW, MW, kvar, kWh (per interval), EUR/MWh, per kWh and the like; "pu" or "degC" to take it as it is."""
    column: str | int | None = None
    """Its name, its position from 1, or names joined by " + ". Not needed if there is only one, or for a wide table."""
    tz: str | None = None
    """The zone of its stamps, if that is not the case's."""


class BuiltinSeriesTable(Parameters):
    """Moves the built-in series pv, residential or commercial to another year."""

    year: int = Field(ge=FIRST_YEAR, lt=LAST_YEAR)
    """The sun keeps its dates, and loads their weekdays."""


class ElementsTable(Parameters):
    """What some loads or static generators do over time. Give one of shape, p_kw and table."""

    select: str | list[int] = "*"
    """Rows of the net: their indices, or a pattern for their name or type."""
    bus: int | None = None
    """Add a new row at this bus instead. It needs p_kw. A site without a network needs no bus."""
    shape: AnySignal = None
    """Multiplies the P and the Q that each row has in the net."""
    p_kw: AnySignal = None
    """The active power of each row."""
    q_kvar: AnySignal = None
    """The reactive power of each row. If unset, it follows the power factor."""
    table: str | None = None
    """A wide series, with a column of active power for each row."""
    q_table: str | None = None
    """Likewise, of reactive power."""
    match: Literal["name", "index"] | None = None
    """What the table's columns are labelled with. Found from the labels if unset."""
    power_factor: float | None = Field(None, gt=0, le=1)
    """Replaces the power factor that the row has in the net."""

    @model_validator(mode="after")
    def _check_one_source(self) -> "ElementsTable":
        if sum(source is not None for source in (self.shape, self.p_kw, self.table)) != 1:
            raise ValueError("give exactly one of shape, p_kw and table")
        if self.bus is not None and self.p_kw is None:
            raise ValueError("a new row at a bus needs p_kw")
        return self


class InvertersTable(Curves):
    """The curves that some static generators follow. Powers are shares of each one's sn_mva, which is its rating."""

    select: str | list[int] = "*"
    """Rows of net.sgen: their indices, or a pattern for their name or type."""

    @model_validator(mode="after")
    def _check_any(self) -> "InvertersTable":
        if not self.follows_curves:
            raise ValueError("there is no curve. Add one, such as volt_var")
        return self


class ScenarioTable(Parameters):
    """A variant that `socp-ems compare` runs."""

    policy: str = "mpc"
    """As --policy."""
    network: str | None = None
    """As --network."""
    forecast: str | None = None
    """As --forecast, in place of the one given to `compare`."""
    set: dict[str, Any] = {}
    """Keys of this file to change, as with --set."""
    without: list[str] = []
    """Devices to leave out: names or patterns."""


class CaseFile(Parameters):
    """A socp-ems case."""

    format: int = FORMAT
    """The version of this format."""
    description: str = ""
    """One line, shown by `socp-ems cases`."""
    network: NetworkTable | None = None
    run: Settings = Settings()
    series: dict[str, SeriesTable | BuiltinSeriesTable] = {}
    """Files by the name under which other keys use them. pv, residential and commercial are built in."""
    loads: dict[str, ElementsTable] = {}
    sgens: dict[str, ElementsTable] = {}
    asymmetric_loads: dict[str, ElementsTable] = {}
    """For pandapower's per-phase rows. Powers are sums over the phases, which keep their proportions."""
    asymmetric_sgens: dict[str, ElementsTable] = {}
    inverters: dict[str, InvertersTable] = {}
    known_ahead: dict[str, AnySignal] = {}
    """Further inputs of the forecasts, such as a weather forecast."""
    tariff: Tariff | None = None
    devices: dict[str, dict[str, Any]] = {}
    """By name. Each has a `type`, and that type's keys."""
    uncertainty: Uncertainty | None = None
    security: Security | None = None
    contingencies: Contingencies | None = None
    reconfigure: Reconfiguration | None = None
    size: Sizing | None = None
    hosting: Hosting | None = None
    envelopes: Envelopes | None = None
    scenarios: dict[str, ScenarioTable] = {}
    compare_keys: list[str] = []
    """Further keys of the summary that `socp-ems compare` prints."""
