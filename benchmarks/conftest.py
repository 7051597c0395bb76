import pytest
from threadpoolctl import threadpool_limits


@pytest.fixture(autouse=True)
def one_thread():
    with threadpool_limits(1):
        yield


def pytest_terminal_summary(terminalreporter, config):
    """pytest-benchmark's table has no place for ratios."""
    session = getattr(config, "_benchmarksession", None)
    for benchmark in session.benchmarks if session else ():
        if benchmark.extra_info:
            figures = ", ".join(f"{key} {value}" for key, value in benchmark.extra_info.items())
            terminalreporter.write_line(f"{benchmark.name}: {figures}")
