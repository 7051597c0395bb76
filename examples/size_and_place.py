"""How big should the batteries be, and at which buses?"""

import socp_ems as ems

case = ems.load_case("case33bw")  # its four batteries are the candidates, and their sizes the most allowed
price = ems.Investment(per_kw=150, per_kwh=370, lifetime_years=15, interest=0.04)

# Three days keep this quick. Leave out `days` to use the whole year.
study = ems.size(case, {"battery*": price}, days=3)

print(study)
print(study.sizes.round())
print(f"Payback: {study.summary['payback_years']:.1f} years")
study.plot().savefig("size_and_place.png")
print("Wrote size_and_place.png")
