"""Gives drawn inputs to the product, as a user would."""

import socp_ems as ems


def run(inputs):
    hours = len(inputs.minutes) / 60
    case = ems.Case.from_pandapower(
        inputs.net,
        inputs.profiles,
        ems.Tariff(**inputs.tariff),
        [getattr(ems, kind)(**keys) for kind, keys in inputs.devices],
        start=inputs.start,
        step_minutes=inputs.step_minutes,
        horizon_hours=hours,
        days=hours / 24,
        price_security=False,
    )
    if "policy" in inputs.run:
        return ems.simulate(case, **inputs.run)
    return ems.optimize(case, **inputs.run)
