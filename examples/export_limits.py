"""What may each house export and import, whatever its neighbours do?"""

import socp_ems as ems

case = ems.load_case("european-lv")  # 55 houses, each on one phase
# The limits are on all the power at each house, as a network operator would publish them.
study = ems.envelopes(case, power="net", start="2016-07-18T12:00", days=1 / 24)

print(study)
print(study.export_kw[[34, 906]].round(2))
print(study.steps[["safe", "export_element", "export_limit"]])
study.plot().savefig("export_limits.png", dpi=120)
print("Wrote export_limits.png")
