import gc
import os
from pathlib import Path

import pytest
from hypothesis import HealthCheck, Phase, settings
from threadpoolctl import threadpool_limits

from mhe._engine import compiler
from mhe.case_studies import _quick
from mhe.report import Report

# Small matrices gain nothing from threads, and the tests run in several processes. The variable reaches only those
# that start later: this one loaded NumPy and SciPy when pytest read the warning filters.
if "OPENBLAS_NUM_THREADS" not in os.environ:
    os.environ["OPENBLAS_NUM_THREADS"] = "1"
    threadpool_limits(1, "blas")

# On Windows, Python 3.11 misreads an editable install's path unless it is ASCII. Child processes need that path.
if os.name == "nt":
    os.environ["PYTHONPATH"] = os.pathsep.join(filter(None, [str(Path(__file__).parents[1]), os.getenv("PYTHONPATH")]))

# The only fixture that the property tests use picks the implementation, which all their examples may share.
QUIET = [HealthCheck.function_scoped_fixture]
# Shrinking a failure that needs whole runs would take minutes.
SEARCH = {"max_examples": 15, "derandomize": True, "phases": [Phase.explicit, Phase.generate]}
settings.register_profile("quick", deadline=None, database=None, suppress_health_check=QUIET, **SEARCH)
settings.load_profile("quick")

# Every test in these modules runs on the C engine and on NumPy.
ON_EACH_IMPLEMENTATION = {
    "test_arrival_costs.py",
    "test_checkpoints.py",
    "test_faults.py",
    "test_filters.py",
    "test_learned.py",
    "test_limits.py",
    "test_linear.py",
    "test_misuse.py",
    "test_model.py",
    "test_networks.py",
    "test_nonlinear.py",
    "test_observer.py",
    "test_plant_data.py",
    "test_prediction_error.py",
    "test_stored_formats.py",
    "test_unknown_input.py",
}


# The libraries and the collected tests are a million objects, which the garbage collector would visit again and again.
gc.set_threshold(20_000)


def pytest_collection_finish():
    gc.freeze()


def pytest_collectstart(collector):
    if isinstance(collector, pytest.Module) and collector.path.name in ON_EACH_IMPLEMENTATION:
        collector.add_marker(pytest.mark.usefixtures("each_implementation"))


@pytest.fixture
def measured():
    """The path of a file of other people's measured data. They are not part of the project, so tests skip without."""
    folder = Path(os.environ.get("MHE_DATA", Path(__file__).parents[2] / "shared" / "data"))

    def find(name):
        if not (folder / name).exists():
            pytest.skip(f"{name} is not here; set MHE_DATA to the folder of measured data")
        return folder / name

    return find


@pytest.fixture
def undrawn_figures(monkeypatch):
    """The figures that reports are given. They are built but not drawn, which takes most of a second each."""
    figures = []
    monkeypatch.setattr(Report, "figure", lambda _, figure, caption="": figures.append(figure))
    return figures


@pytest.fixture
def undrawn_charts(monkeypatch):
    """The panels that reports are given, likewise."""
    panels = []
    monkeypatch.setattr(Report, "chart", lambda _, given, caption="", axis=None: panels.extend(given))
    return panels


@pytest.fixture(params=["C", "NumPy"])
def each_implementation(request, monkeypatch):
    """Run the test with a C compiler, where there is one, and without. The value says which."""
    if request.param == "NumPy":
        monkeypatch.setenv("MHE_COMPILE", "0")
    return request.param


@pytest.fixture
def sized(each_implementation):
    """`sized(c, numpy)` picks by implementation. A sample costs more on NumPy, and a new model in C, which compiles."""
    return lambda c, numpy: c if each_implementation == "C" else numpy


@pytest.fixture
def uncompiled(monkeypatch):
    """For a test that is not about the engine, and whose models take longer to compile than to run."""
    monkeypatch.setenv("MHE_COMPILE", "0")


@pytest.fixture
def little_compiled():
    """For a large model, or one of a size that no other test has. It still runs in C, in the code for any size."""
    with _quick.little_compiled():
        yield


@pytest.fixture
def no_collections():
    """For a test that watches every call. The garbage collector may run at any moment, and calls finalisers."""
    gc.disable()
    yield
    gc.enable()


@pytest.fixture
def empty_cache(tmp_path, monkeypatch):
    """An empty cache, and no memory of libraries, failures or warnings."""
    for name, empty in {"_loaded": {}, "_broken": set(), "_said": set()}.items():
        monkeypatch.setattr(compiler, name, empty)
    monkeypatch.setenv("MHE_CACHE", str(tmp_path / "cache"))
    return tmp_path / "cache"
