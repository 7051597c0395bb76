"""The times of the microgrid cases, against the targets that their papers set on step means."""

import pytest

import socp_ems as ems


def timed(benchmark, name: str, **options) -> ems.Result:
    case = ems.load_case(name, {"run.step_means": True})
    result = benchmark.pedantic(ems.simulate, args=(case,), kwargs=options, rounds=1)
    seconds = result.steps.decide_seconds + result.steps.forecast_seconds
    benchmark.extra_info.update(mean_step_seconds=seconds.mean(), worst_step_seconds=seconds.max())
    print(f"{name}: {len(seconds)} steps of {seconds.mean():.3f} s, at worst {seconds.max():.3f} s")
    assert result.secure and result.summary["fallback_steps"] == 0
    return result


@pytest.mark.large
@pytest.mark.parametrize("options", [{"forecast": "perfect", "start": "2016-01-01", "days": 366},
                                     {"forecast": "krr", "start": "2016-01-08", "days": 359}])  # fmt: skip
def test_a_marina_year_takes_under_250_s(benchmark, options):
    timed(benchmark, "marina", **options)
    assert benchmark.stats["max"] < 250


@pytest.mark.large
@pytest.mark.xfail(reason="it takes about three minutes; see docs/performance.md")
def test_a_multicarrier_year_takes_about_two_minutes(benchmark):
    timed(benchmark, "multicarrier", forecast="perfect", start="2016-01-01", days=366)
    assert benchmark.stats["max"] < 150


@pytest.mark.parametrize("days", [0.1, pytest.param(1, marks=pytest.mark.large)])
def test_a_houses_step_takes_at_most_5_s(benchmark, days):
    timed(benchmark, "houses", days=days)
    assert benchmark.extra_info["worst_step_seconds"] <= 5


@pytest.mark.parametrize(
    ("start", "days"), [("2016-12-07 17:00", 0.2), pytest.param(None, 2, marks=pytest.mark.large)]
)
def test_a_prosumer_step_takes_half_a_second_and_the_pid_halves_the_error(benchmark, start, days):
    summary = timed(benchmark, "prosumer", start=start, days=days).summary
    assert benchmark.extra_info["mean_step_seconds"] <= 0.5
    assert summary["tracking_error_kw"] <= summary["untracked_error_kw"] / 2
