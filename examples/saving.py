"""What do the batteries save in a day, against leaving them idle?"""

import socp_ems as ems

plan = ems.optimize(ems.load_case("mg10"))
summary, currency = plan.summary, plan.summary["currency"]
print(f"Cost:     {plan.cost:7.2f} {currency}, with {summary['violations']} violations")
print(
    f"Baseline: {summary['baseline_cost']:7.2f} {currency}, with {summary['baseline_violations']} violations"
)
print(f"Saving:   {summary['saving']:7.2f} {currency}")
plan.plot().savefig("saving.png")
