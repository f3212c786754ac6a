"""Finding a compiler, and the cache of what it builds."""

import os
import shlex
import shutil
import subprocess
import sys
import tempfile
import threading
import warnings
from contextlib import suppress
from pathlib import Path

import casadi as ca
import pytest

import mhe
from mhe._engine import cache, compiler, toolchain
from mhe.cli import main

needs_compiler = pytest.mark.skipif(compiler.command() is None, reason="there is no C compiler")
needs_modes = pytest.mark.skipif(os.name == "nt", reason="Windows has no owners and modes of this kind")
needs_root = pytest.mark.skipif(os.name == "nt" or os.geteuid() != 0, reason="only root can act as another user")
NOBODY = 65534
REMEDY = 'pip install "mhe[compiler]"'
SCRIPT = "import mhe; print(round(mhe.EKF(mhe.Model.linear(1), x0=0, P0=1, Q=1, R=1).run([2, 4]).x[-1, 0], 9))"
NO_COMPILER = "import os, sys; os.environ.update(PATH='', CC=''); sys.modules['ziglang'] = None\n"
SEVEN = "int seven(void) { return 7; }\n"


def start(script=SCRIPT, *arguments, **environment):
    command = [sys.executable, "-c", script, *arguments]
    return subprocess.Popen(command, env=os.environ | environment, text=True, stdout=-1, stderr=-1)


def load(source=SEVEN):
    """As a new process would."""
    compiler._loaded.clear()
    return compiler.load_source(source, "-O1", lambda library: None)


@pytest.fixture
def folder(empty_cache):
    return empty_cache


@pytest.fixture
def caught():
    with warnings.catch_warnings(record=True) as found:
        yield found


def ours(said):
    """An earlier test's garbage may be collected at any time, with a warning."""
    return [warning for warning in said if warning.category is not ResourceWarning]


def remove_compilers(monkeypatch):
    monkeypatch.setenv("PATH", "")
    monkeypatch.delenv("CC", raising=False)
    monkeypatch.setitem(sys.modules, "ziglang", None)
    warnings.simplefilter("always", mhe.EstimationWarning)


def test_ziglang_is_found_with_an_empty_path(folder, monkeypatch):
    pytest.importorskip("ziglang")
    monkeypatch.setenv("PATH", "")
    monkeypatch.delenv("CC", raising=False)
    monkeypatch.delenv("MHE_COMPILE", raising=False)
    assert "ziglang" in compiler.command()[0]
    # With zig's checks for undefined behaviour, this overflow would end the process.
    library = compiler.load_source("int next(int i) { return i + 1; }\n", "-O0", lambda library: None)
    assert library.next(2**31 - 1) == -(2**31)


@pytest.mark.parametrize(("windows", "order"), [(False, "mine cc gcc clang zig"), (True, "mine zig cc gcc clang")])
def test_the_order_of_compilers(windows, order, monkeypatch):
    monkeypatch.setenv("CC", "mine")
    monkeypatch.setattr(shutil, "which", str)
    monkeypatch.setattr(toolchain, "_zig", lambda: "zig")
    monkeypatch.setattr(toolchain, "WINDOWS", windows)
    assert [program for program, *_ in toolchain.candidates()] == order.split()


@needs_compiler
@pytest.mark.parametrize(
    "broken", [shlex.join([Path(sys.executable).as_posix(), "-c", "1/0"]), "no-such-compiler", '"']
)
def test_a_broken_compiler_is_reported_once_and_the_next_is_used(broken, folder, monkeypatch):
    working = compiler.command()
    monkeypatch.setattr(toolchain, "candidates", lambda found=toolchain.candidates: [*found(), working])
    monkeypatch.setenv("CC", broken)
    with pytest.warns(mhe.EstimationWarning, match="passed over") as said:
        libraries = compiler.side_by_side(*(lambda i=i: load(SEVEN + "\n" * i) for i in range(3)))
    assert [library.seven() for library in libraries] == [7, 7, 7]
    assert len(ours(said)) == 1


def test_a_broken_compiler_does_no_harm_where_there_is_no_other(folder):
    output, errors = start(NO_COMPILER + "os.environ['CC'] = 'false'\n" + SCRIPT, MHE_COMPILE="1").communicate()
    assert output == "2.8\n"
    assert errors.count("passed over") == errors.count(REMEDY) == 1


def test_without_a_compiler_one_warning_names_the_remedy(folder, monkeypatch, caught):
    monkeypatch.delenv("MHE_COMPILE", raising=False)
    remove_compilers(monkeypatch)
    for kind in (mhe.MHE, mhe.EKF, mhe.MHE):
        assert kind(mhe.Model.linear(1), x0=0, P0=1, Q=1, R=1).update(2).x[0] == pytest.approx(1)
    assert [(REMEDY in str(warning.message), warning.filename) for warning in caught] == [(True, __file__)]
    assert not folder.exists()


@pytest.mark.parametrize("command", ["estimate", "tune"])
def test_the_command_line_names_the_remedy_once(command, folder, tmp_path, monkeypatch, caught, capfd):
    config, log = tmp_path / "lab.toml", tmp_path / "log.csv"
    config.write_text(
        'model = "tclab"\ndt = 1\ninputs = {Q1 = 0, Q2 = 0}\n'
        'states = {"*" = {x0 = 20, sd0 = 1, noise = 0.1}}\noutputs = {"*" = {sd = 0.15}}\n'
    )
    log.write_text("Time,T1,T2\n" + "".join(f"{k},{20 + k % 3 / 9},{20 - k % 4 / 9}\n" for k in range(20)))
    monkeypatch.delenv("MHE_COMPILE", raising=False)
    remove_compilers(monkeypatch)
    status = main([command, str(config), str(log), "-o", str(tmp_path / "out")])
    shown = "".join([*capfd.readouterr(), *map(str, caught)])
    assert status == 0, shown
    assert shown.count(REMEDY) == 1
    assert "EstimationWarning" not in shown


@needs_compiler
def test_switching_off_is_quiet_and_uses_no_cache(folder, monkeypatch, caught):
    assert load()
    remove_compilers(monkeypatch)
    monkeypatch.setenv("MHE_COMPILE", "0")
    assert compiler.load_source(SEVEN, "-O1", print) is None
    assert load() is None
    assert not caught


@needs_compiler
def test_the_cache_survives_races_and_damage(tmp_path):
    cache = tmp_path / "cache"
    for process in [start(MHE_CACHE=str(cache)) for _ in range(2)]:
        assert process.communicate() == ("2.8\n", "")
    files = sorted(cache.iterdir())
    assert files
    assert all(file.suffix == toolchain.SUFFIX for file in files)
    smallest = min(files, key=os.path.getsize)
    smallest.write_bytes(smallest.read_bytes()[:1000])
    # Builds need not be equal byte for byte, so the race may have left a twin.
    for twin in set(cache.glob(smallest.name[:32] + "*")) - {smallest}:
        twin.unlink()
    assert start(MHE_CACHE=str(cache)).communicate() == ("2.8\n", "")
    assert min(file.stat().st_size for file in cache.iterdir()) > 1000


@needs_compiler
def test_a_cache_needs_no_compiler_but_the_same_processor(folder, monkeypatch, caught):
    load()
    remove_compilers(monkeypatch)
    assert load().seven() == 7
    assert not caught
    monkeypatch.setattr(cache, "_processor", lambda: "another")
    assert load() is None


@needs_root
@needs_compiler
def test_a_cache_that_root_built_serves_a_user_who_cannot_write_to_it():
    # Python and the package may lie where that user cannot go, so root reads them first, by the same estimator.
    script = f"""{NO_COMPILER}
import mhe
from mhe._engine import compiler
def kernel():
    return type(mhe.EKF(mhe.Model.linear(1), x0=0, P0=1, Q=1, R=1).system.step_flow).__name__
print(kernel())
compiler._loaded.clear()
os.environ["MHE_CACHE"] = sys.argv[1]
os.setgroups([]), os.setgid({NOBODY}), os.setuid({NOBODY})
print(kernel(), os.access(sys.argv[1], os.W_OK))
"""
    assert start().communicate() == ("2.8\n", "")
    with tempfile.TemporaryDirectory() as shared:
        for path in cache.folder().glob("*.so"):
            with suppress(FileNotFoundError):  # another test may prune the cache meanwhile
                shutil.copy(path, shared)
        os.chmod(shared, 0o755)
        assert start(script, shared).communicate() == ("NativeFlow\nNativeFlow False\n", "")


@needs_compiler
def test_what_a_read_only_cache_lacks_is_built_with_one_warning(folder, monkeypatch):
    def refuse(*_):
        raise PermissionError(13, "Permission denied")

    monkeypatch.setattr(Path, "write_bytes", refuse)
    with pytest.warns(mhe.EstimationWarning, match="not cached.*Permission denied") as said:
        assert load().seven() == load(SEVEN + "\n").seven() == 7
    assert len(ours(said)) == 1
    assert not compiler._broken


@needs_modes
@needs_compiler
@pytest.mark.parametrize("flaw", ["others can write", pytest.param("another user", marks=needs_root)])
def test_a_cache_that_others_can_write_to_is_not_used(flaw, folder, monkeypatch, caught):
    load()
    stored = list(folder.iterdir())
    folder.chmod(0o777) if flaw == "others can write" else os.chown(folder, NOBODY, NOBODY)
    x = ca.SX.sym("x")
    with pytest.warns(mhe.EstimationWarning, match=f"not cached.*{flaw}"):
        assert compiler.load_functions([ca.Function("f", [x], [x * 1.234567])])
    assert list(folder.iterdir()) == stored
    remove_compilers(monkeypatch)
    assert load() is None
    assert [flaw in str(warning.message) for warning in caught] == [True]


def test_pruning_keeps_the_last_used_and_what_is_not_ours(folder, monkeypatch):
    monkeypatch.setattr(cache, "MOST_FILES", 2)
    used, unused = (cache.store(letter * 32, b"") for letter in "ab")
    other = folder / f"my-own{toolchain.SUFFIX}"
    other.touch()
    for time, path in enumerate([other, used, unused]):
        os.utime(path, (time, time))
    assert list(cache.find("a" * 32)) == [used]
    newest = cache.store("c" * 32, b"")
    assert set(folder.iterdir()) == {other, used, newest}


def test_an_estimator_is_built_in_a_thread_that_outlives_the_main_one():
    script = """
import threading, mhe
def work():
    threading.main_thread().join()
    print(round(mhe.MHE(mhe.Model.linear(0.987), x0=0, P0=1, Q=1, R=1).update(2).x[0], 9))
threading.Thread(target=work).start()
"""
    output, errors = start(script).communicate()
    assert output == "1.0\n", errors


@pytest.mark.parametrize("threads", [True, False])
def test_jobs_side_by_side_warn_and_raise_in_the_caller(threads, monkeypatch):
    def refuse(_):
        raise RuntimeError("can't create new thread at interpreter shutdown")

    if not threads:
        monkeypatch.setattr(threading.Thread, "start", refuse)
    with pytest.warns(mhe.EstimationWarning, match="late") as said:
        assert compiler.side_by_side(lambda: 1, lambda: compiler._warn("late"), lambda: 3) == [1, None, 3]
    assert [warning.filename for warning in ours(said)] == [__file__]
    with pytest.raises(mhe.EstimationWarning):
        compiler.side_by_side(int, lambda: mhe._base.errors.warn("an error, by the filter of these tests"))
    with pytest.raises(ZeroDivisionError):
        compiler.side_by_side(int, lambda: 1 / 0)


@needs_compiler
def test_a_stack_frame_of_many_pages_works():
    source = "int last(void) { volatile int a[20000]; a[0] = 3, a[19999] = 4; return a[0] + a[19999]; }\n"
    assert compiler.load_source(source, "-O1", lambda library: None).last() == 7
