"""How much more PV fits at each bus of a feeder, and what would curtailment gain?"""

import socp_ems as ems

case = ems.load_case("case33bw")

study = ems.hosting_capacity(case)  # each bus alone, on a clear day
print(study)
print(study.table.nsmallest(3, "kw")[["kw", "limit", "element", "time"]].round({"kw": 0}))

ends = [17, 21, 24, 32]
print(ems.hosting_capacity(case, ends, together=True))
print(ems.hosting_capacity(case, ends, together=True, curtailment=0.03))

study.plot().savefig("hosting_capacity.png")
print("Saved hosting_capacity.png")
