"""Who loses supply when a line fails, and which switches bring it back?"""

from pathlib import Path

import socp_ems as ems

case = ems.load_case("case33bw")  # five of its lines are open ties
# Without `outages`, every branch and source is lost in turn.
study = ems.contingencies(case, outages=[("line", 0), ("line", 5), ("line", 24)], switchable="lines")

print(study.table[["cut_off_kwh", "unserved_kwh", "close", "open"]].round(0))
summary = study.summary
print(f"{summary['outages_with_unserved_load']} of {summary['outages']} outages leave load unserved.")
Path("outages.html").write_text(study.report(), encoding="utf-8")
print("Wrote outages.html")
