import gc
import os

import pytest

# Set before numpy loads. The matrices are small, and BLAS threads only fight the other test workers.
os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")
os.environ.setdefault("OMP_NUM_THREADS", "1")
# As the command line sets it. Most objects come from imports, and are never garbage.
gc.set_threshold(100_000)

pytest_plugins = ["tests.fixtures"]


@pytest.fixture(scope="session", autouse=True)
def shortcuts():
    from tests.nets import take_shortcuts  # loads numpy
    from tests.once import read_files_once

    with pytest.MonkeyPatch.context() as patch:
        take_shortcuts(patch)
        read_files_once(patch)
        yield
