import gc
import os
from pathlib import Path

import pytest
from hypothesis import settings

# Small matrices gain nothing from BLAS threads, and parallel test processes fight over them.
os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")

# Graphs are many small objects, and searching them for garbage would take a tenth of the time.
gc.set_threshold(50_000)

settings.register_profile("quick", derandomize=True, deadline=None, max_examples=25, database=None)
settings.load_profile("quick")


@pytest.fixture(scope="session")
def real_data():
    folder = os.environ.get("MPBAYES_TEST_DATA")
    if not folder:
        pytest.skip("MPBAYES_TEST_DATA is unset: it names the folder of real data")
    return Path(folder)
