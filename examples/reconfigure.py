"""Where should the open points of a feeder be, for the least losses?"""

from pathlib import Path

import pandapower.networks as pn

import socp_ems as ems

# One hour at the net's own loads. With one price and no devices, the least cost is the least loss.
case = ems.Case.from_pandapower(pn.case33bw(), tariff=ems.Tariff(buy=0.2), horizon_hours=1)
study = ems.reconfigure(case, switchable="lines")

print(study.operations)
before, after = (plan.summary["losses_kwh"] for plan in (study.before, study.plan))
print(f"These {len(study.operations)} operations cut the losses from {before:.1f} kW to {after:.1f} kW.")
Path("reconfigure.html").write_text(study.report(), encoding="utf-8")
print("Wrote reconfigure.html")
