"""A load, a generator and a store that define only what they must."""

from typing import Annotated

import socp_ems as ems


class Pump(ems.Device):
    """Needs `kwh` by the end of each plan."""

    kind = "test_pump"
    category = "load"

    max_kw: float
    kwh: float

    def reach_kw(self, view):
        return -self.max_kw, 0.0

    def initial_state(self):
        return {"kwh": 0.0}

    def formulate(self, builder):
        kw = builder.variable(self.max_kw, 0.0, self.max_kw)
        due = builder.given(lambda view: self.kwh - view.state["kwh"], size=1)
        builder.require(sum(builder.energy(kw)) + builder.shortfall(self.kwh, size=1) >= due)
        builder.inject(-kw)

    def step(self, command, now):
        kw = min(max(-command["p_kw"], 0.0), self.max_kw)
        now.state["kwh"] += kw * now.hours  # in place, as a newcomer might
        return ems.Outcome(-kw, state=now.state)

    def rule(self, now, surplus_kw):
        return {"p_kw": (now.state["kwh"] - self.kwh) / now.hours}


class Turbine(ems.Device):
    kind = "test_turbine"
    category = "generation"

    max_kw: Annotated[float, ems.Varies("generation")]
    fuel_per_kwh: float = 0.0

    def reach_kw(self, view):
        return 0.0, view["max_kw"].max()

    def formulate(self, builder):
        kw = builder.times(lambda view: view["max_kw"], builder.variable(1.0, 0.0, 1.0))
        builder.pay(self.fuel_per_kwh, kw)  # a product within a product
        builder.inject(kw)

    def step(self, command, now):
        kw = min(max(command["p_kw"], 0.0), now.now("max_kw"))
        return ems.Outcome(kw, cost=self.fuel_per_kwh * kw * now.hours)

    def rule(self, now, surplus_kw):
        return {"p_kw": 0.0 if self.fuel_per_kwh else now.now("max_kw")}


class Flywheel(ems.Device):
    kind = "test_flywheel"
    category = "storage"

    power_kw: float
    capacity_kwh: float

    def reach_kw(self, view):
        return -self.power_kw, self.power_kw

    def initial_state(self):
        return {"soc": 0.0}

    def formulate(self, builder):
        kw, soc = (
            builder.variable(self.power_kw, -self.power_kw, self.power_kw),
            builder.variable(1.0, 0.0, 1.0),
        )
        before = builder.before(soc, lambda view: view.state["soc"])
        builder.require(soc == before - builder.energy(kw) / self.capacity_kwh)
        builder.inject(kw)

    def step(self, command, now):
        soc, full_kw = now.state["soc"], self.capacity_kwh / now.hours
        kw = min(max(command["p_kw"], -self.power_kw, (soc - 1) * full_kw), self.power_kw, soc * full_kw)
        state = {"soc": soc - kw / full_kw}
        return ems.Outcome(kw, state=state, readings=state)

    def rule(self, now, surplus_kw):
        return {"p_kw": -surplus_kw}
