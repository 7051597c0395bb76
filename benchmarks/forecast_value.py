"""What forecasts earn over four weeks of ieee33: `python -m benchmarks.forecast_value`."""

import socp_ems as ems

if __name__ == "__main__":
    case = ems.load_case("ieee33").replace(days=28, price_security=False)
    unbalanced = ems.load_case("ieee33", {"devices.battery*.balances_meter": False, "run.days": 28})
    idle = case.replace(devices=[device for device in case.devices if not isinstance(device, ems.Battery)])
    costs = {
        "idle batteries": ems.simulate(idle, forecast="perfect").cost,
        "MPC, perfect": ems.simulate(case, forecast="perfect").cost,
        "MPC, krr": ems.simulate(case).cost,
        "MPC, krr, without balances_meter": ems.simulate(unbalanced, price_security=False).cost,
        "day-ahead, krr": ems.simulate(case, policy="day-ahead").cost,
    }
    for name, cost in costs.items():
        share = (costs["idle batteries"] - cost) / (costs["idle batteries"] - costs["MPC, perfect"])
        print(f"{name:34}{cost:10,.0f}{share:8.1%}")
