import os

# Small matrices gain nothing from threads, and the tests run in several processes.
os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")

from pathlib import Path

import pytest
from hypothesis import HealthCheck, settings

# The only fixture that the property tests use picks the implementation, which all their examples may share.
QUIET = [HealthCheck.function_scoped_fixture]
settings.register_profile(
    "quick", max_examples=15, deadline=None, derandomize=True, database=None, suppress_health_check=QUIET
)
settings.load_profile("quick")


@pytest.fixture
def measured():
    """The path of a file of other people's measured data. They are not part of the project, so tests skip without."""
    folder = Path(os.environ.get("MHE_DATA", Path(__file__).parents[2] / "shared" / "data"))

    def find(name):
        if not (folder / name).exists():
            pytest.skip(f"{name} is not here; set MHE_DATA to the folder of measured data")
        return folder / name

    return find


@pytest.fixture(params=["C", "NumPy"])
def each_implementation(request, monkeypatch):
    """Run the test with a C compiler, where there is one, and without."""
    if request.param == "NumPy":
        monkeypatch.setenv("MHE_COMPILE", "0")
