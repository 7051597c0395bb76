"""Rebuild tuned.json, the default settings of the paper's forecasters: `python forecasting/tune.py`."""

import json
from pathlib import Path

from socp_ems.forecasting import Kind, builtin_profiles, msms_error, tune_msms

PROFILES: dict[Kind, str] = {"load": "residential", "solar": "pv"}
LAGS = (3, 24)


def main() -> None:
    hourly = builtin_profiles().resample("h").mean()
    tuned = {}
    for kind, column in PROFILES.items():
        candidates = [tune_msms(hourly[column], kind, lags=lags, generations=6) for lags in LAGS]
        errors = [msms_error(hourly[column], settings, kind) for settings in candidates]
        best = candidates[errors.index(min(errors))]
        print(kind, *zip(candidates, errors, strict=True), sep="\n  ")
        tuned[kind] = {name: float(f"{getattr(best, name):.3g}") for name in ("bandwidth", "penalty")}
        tuned[kind]["lags"] = best.lags
    Path(__file__).with_name("tuned.json").write_text(json.dumps(tuned, indent=2) + "\n", encoding="utf-8")


if __name__ == "__main__":
    main()
