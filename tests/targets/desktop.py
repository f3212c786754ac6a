"""Exports as users build them: with GCC and Clang, without warnings, and under the sanitisers. .ci/export runs this.

Each case is an export's own self-test, which compares every status, mean and standard deviation with Python's.
"""

import re
import subprocess
from functools import partial
from itertools import cycle
from pathlib import Path

import casadi as ca
import numpy as np
import pytest
from exported import AWKWARD_NAMES, awkwardly_named, failing_cases, stated_cases, with_gaps

import mhe
from benchmarks import cliffs, problems, wide
from mhe.cli import main

ROOT = Path(__file__).parents[2]
STRICT = ["-std=c99", "-Wall", "-Wextra", "-Wpedantic", "-Werror"]
SANITISED = ["-O0", "-g", "-fsanitize=address,undefined", "-fno-sanitize-recover=all"]
SOLVERS = {"rti": "rti", "sqp": mhe.SQP(max_iterations=3)}
METHODS = pytest.mark.parametrize("method", [*SOLVERS, "ekf"])
pytestmark = pytest.mark.filterwarnings("ignore:With over:mhe.EstimationWarning")


def run(folder, *command, given="", status=0):
    ran = subprocess.run(command, cwd=folder, input=given, capture_output=True, text=True, timeout=900)
    assert ran.returncode == status, ran.stdout[-1000:] + ran.stderr[:4000]
    return ran.stdout + ran.stderr


def fenced(folder):
    """The source with a poisoned gap after each array. They share one structure, in which ASan would see no edges."""
    source, header = ((folder / f"it.{kind}").read_text() for kind in "ch")
    members = re.search(r"typedef struct Memory \{.*?\}", source, re.DOTALL)[0]
    arrays = re.findall(r"(\w+)\[\d+\];", members)
    source = source.replace(members, re.sub(r"(\w+)\[\d+\];", r"\g<0> double \1gap[32];", members))
    poison = "".join(f"__asan_poison_memory_region(m->{name}gap, 256);" for name in arrays)
    assert source.count("m->stamp = STAMP;") == 1
    source = source.replace("m->stamp = STAMP;", f"m->stamp = STAMP; {poison}")
    (folder / "it.h").write_text(header.replace("char bytes[", f"char bytes[{264 * len(arrays)} + "))
    return "#include <sanitizer/asan_interface.h>\n" + source


def check(folder, estimator, y, u):
    mhe.export(estimator, folder, "it", y=y, u=u)
    # GCC finds more when it optimises.
    run(folder, "gcc", *STRICT, "-O2", "-fno-stack-protector", "-c", "it.c")
    run(folder, "gcc", *STRICT, "it_selftest.c", "it.o", "-lm", "-o", "plain")
    run(folder, "clang", *STRICT, "-fsyntax-only", "it.c", "it_example.c")
    symbols = [line.split()[-2:] for line in run(folder, "nm", "it.o").splitlines()]
    declared = re.findall(r"(it_\w+)\(", (folder / "it.h").read_text())
    unasked = set() if estimator.system.drive.interpolated else {"it_predict_to"}
    assert {name for kind, name in symbols if kind not in "Utr"} == set(declared) - unasked
    libm = run(folder, "nm", "-D", "--defined-only", run(folder, "gcc", "-print-file-name=libm.so.6").strip())
    needed = {name for kind, name in symbols if kind == "U"} - set(re.findall(r"(\w+)@", libm))
    assert needed <= {"memcpy", "memmove", "memset", "memcmp", "strlen", "_GLOBAL_OFFSET_TABLE_"}
    (folder / "fenced.c").write_text(fenced(folder))
    run(folder, "clang", *STRICT, *SANITISED, "fenced.c", "it_selftest.c", "-lm", "-o", "sanitised")
    for program in ("./plain", "./sanitised"):
        print(verdict := run(folder, program).strip())
        assert verdict.startswith(f"passed: 0 of {len(y)} samples")


def check_with_a_bound(folder, method, build, x, y, u):
    """The first state is capped at the middle of its true path. The EKF has no bounds."""
    system, y = build().system, with_gaps(y)
    if method == "ekf":
        own = slice(system.nx)
        spreads = zip(system.unknowns, np.diag(system.P0)[own.stop :], np.diag(system.Q)[own.stop :], strict=True)
        unknowns = {name: mhe.Unknown(first**0.5, drift=drift**0.5) for name, first, drift in spreads}
        tuning = {"x0": system.mean[own], "P0": system.P0[own, own], "Q": system.Q[own, own], "R": system.R}
        return check(folder, mhe.EKF(system.model, dt=system.dt, estimate=unknowns, **tuning), y, u)
    build = partial(
        build, solver=SOLVERS[method], bounds={system.names[0]: (system.lower[0], np.quantile(x[:, 0], 0.7))}
    )
    assert any(outcome.at_bound for outcome in build().run(y, u).outcomes)
    return check(folder, build(), y, u)


@METHODS
@pytest.mark.parametrize("name", ["batch", "cstr", "column"])
def test_benchmark_problems(name, method, tmp_path):
    problem = getattr(problems, name)()
    check_with_a_bound(tmp_path, method, problem.estimator, *problem.simulate(1), problem.u)


@METHODS
@pytest.mark.parametrize("name", wide.PROBLEMS)
def test_wider_problems(name, method, tmp_path):
    problem, x, y = wide.PROBLEMS[name](1)
    check_with_a_bound(tmp_path, method, problem.estimator, x, y, problem.u)


# The C takes no late readings.
CHANGES = [name for name, change in cliffs.CHANGES.items() if not change.late_by]


@pytest.mark.parametrize(("name", "solver"), list(zip(CHANGES, cycle(SOLVERS))))
def test_ordinary_changes(name, solver, tmp_path):
    loop = cliffs.Loop(cliffs.CHANGES[name], SOLVERS[solver])
    rows = slice(loop._next, loop._next + 100)
    check(tmp_path, loop._estimator, with_gaps(loop._y[rows]), loop._u[rows])


@pytest.mark.parametrize("name", failing_cases())
def test_failures(name, tmp_path):
    build, y, u = failing_cases()[name]
    check(tmp_path, build(), y, u)


@pytest.mark.parametrize("name", stated_cases())
def test_time_angles_ramps_noise_and_changes(name, tmp_path):
    build, y, u = stated_cases()[name]
    check(tmp_path, build(), y, u)


def test_a_single_state(tmp_path):
    x = ca.SX.sym("x")
    estimator = mhe.MHE(mhe.Model(x=x, next=ca.sin(x), y=x), x0=[1], P0=1, Q=0.1, R=0.1, solver="rti")
    check(tmp_path, estimator, np.cos(np.arange(30)), None)


def test_the_fences_show_an_array_that_is_too_short(tmp_path):
    problem = problems.cstr()
    mhe.export(problem.estimator(solver="rti"), tmp_path, "it", y=problem.simulate(1)[1], u=problem.u)
    (tmp_path / "fenced.c").write_text(re.sub(r"(double engine_before_)\[\d+\]", r"\1[3]", fenced(tmp_path)))
    run(tmp_path, "clang", *SANITISED, "fenced.c", "it_selftest.c", "-lm")
    assert "use-after-poison" in run(tmp_path, "./a.out", status=1)


def test_the_self_test_fails_on_another_tuning_and_fast_math_is_refused(tmp_path):
    problem = problems.cstr()
    for folder, R in ((tmp_path / "other", 0.26), (tmp_path, 0.25)):
        estimator = mhe.EKF(problem.model, **problem.tuning | {"R": R})
        mhe.export(estimator, folder, "it", y=problem.simulate(1)[1], u=problem.u)
    run(tmp_path, "gcc", "other/it.c", "it_selftest.c", "-lm")
    assert "FAILED" in run(tmp_path, "./a.out", status=1)
    assert "without fast math" in run(tmp_path, "gcc", "-ffast-math", "-c", "it.c", status=1)


def test_cmake_builds_several_exports_and_their_examples_run(tmp_path):
    mhe.export(awkwardly_named(), tmp_path, "filter")
    for config in ("tclab.toml", "reactor/reactor.toml"):
        log = {"tclab.toml": "tclab-simulated.csv"}.get(config, "reactor/simulated.csv")
        assert main(["export", str(ROOT / "examples" / config), str(ROOT / "examples" / log), "-o", str(tmp_path)]) == 0
    run(tmp_path, "cmake", "-S", ".", "-B", "build", f"-DCMAKE_C_FLAGS={' '.join(STRICT)}")
    run(tmp_path, "cmake", "--build", "build")
    assert "0 tests failed out of 3" in run(tmp_path, "ctest", "--test-dir", "build")
    assert all(
        f"{name} = " in run(tmp_path, "build/filter_example", given="1 0 0 0 0\nnan 0 0 0 0\n")
        for name in AWKWARD_NAMES
    )
    assert "expected 5 numbers" in run(tmp_path, "build/filter_example", given="one", status=1)
    # They share one program, which may be C++.
    names = "filter", "tclab", "reactor"
    calls = "".join(f"static {name}_state {name}; {name}_init(&{name});" for name in names)
    (tmp_path / "all.cpp").write_text("".join(f'#include "{name}.h"\n' for name in names) + f"int main() {{ {calls} }}")
    run(tmp_path, "clang", *STRICT[1:], "all.cpp", *(f"build/lib{name}_mhe.a" for name in names), "-lm")
    run(tmp_path, "./a.out")


def test_the_manuals_loop_holds_the_tank_at_its_set_point(tmp_path):
    """The plant is the model, by Euler's method, and the controller is proportional."""
    page = (ROOT / "docs" / "embedding.md").read_text(encoding="utf-8")
    x = [ca.SX.sym(name) for name in ("cA", "T", "Tc")]
    model = mhe.Model(x=x[:2], u=x[2:], ode=problems.cstr().rates(x, x[2:], ca.exp), y={"thermometer": x[1]})
    mhe.export(mhe.MHE(model, solver="rti", **problems.cstr().tuning), tmp_path, "tank")
    plant = """#include <math.h>
        #include <stdio.h>
        #include <stdlib.h>
        static double cA = 0.877, T = 324.5;
        static int samples;
        static double read_thermometer(void) { return samples % 9 == 4 ? NAN : T; }
        static double controller(double c, double t) { return (void)c, 300 + 8 * (350 - t); }
        static void log_line(const char *text) { (void)text; }
        static void write_coolant(double Tc) {
            for (int i = 0; i < 1000; i++) {
                double r = 7.2e10 * exp(-8750 / T) * cA;
                cA += 5e-5 * (1 - cA - r), T += 5e-5 * (350 - T + 5e4 / 239 * r + 5e4 / 23900 * (Tc - T));
            }
        }
        static int wait_for_sample(void) { return samples++ < 200 || (printf("%f", T), 0); }
    """
    (tmp_path / "loop.c").write_text(plant + re.search(r"^```c\n(.*?)^```", page, re.MULTILINE | re.DOTALL)[1])
    run(tmp_path, "gcc", *STRICT, "loop.c", "tank.c", "-lm")
    assert float(run(tmp_path, "./a.out")) == pytest.approx(350, abs=0.1)
