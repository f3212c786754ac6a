"""Run the stirred tank's exports on an emulated Cortex-M7, and print what they cost. .ci/cortex-m7 starts this."""

import re
import subprocess
import tempfile
from pathlib import Path

import numpy as np

import mhe
from benchmarks.problems import cstr, show

GCC = ["arm-none-eabi-gcc", "-mcpu=cortex-m7", "-mfloat-abi=hard", "-mfpu=fpv5-d16", "-O2"]
GCC += ["-std=c99", "-Wall", "-Wextra", "-Werror"]
QEMU = ["qemu-system-arm", "-M", "mps2-an500", "-nic", "none", "-display", "none", "-monitor", "none"]
QEMU += ["-serial", "none", "-semihosting", "-icount", "shift=0", "-kernel"]
CALLS = ("tank_init", "tank_update", "tank_predict", "tank_explain")


def run(folder, *command):
    ran = subprocess.run(command, cwd=folder, stdin=subprocess.DEVNULL, capture_output=True, text=True, timeout=600)
    assert not ran.returncode, f"{command[0]} failed:\n{ran.stdout[-500:]}{ran.stderr}"
    return ran.stdout


def flash(folder):
    """The bytes of flash, with what is needed of the C library, and the bytes of RAM that the library takes."""
    kept = [f"-Wl,--undefined={call}" for call in CALLS]
    run(
        folder,
        *GCC,
        "--specs=nano.specs",
        "-nostartfiles",
        "-Wl,--gc-sections,--entry=tank_init",
        *kept,
        "tank.o",
        "-lm",
    )
    text, data, bss = map(int, run(folder, "arm-none-eabi-size", "a.out").splitlines()[1].split()[:3])
    return text + data, data + bss


def measure(estimator, y, u, folder):
    state = mhe.export(estimator, folder, "tank", y=y, u=u).state_bytes
    run(folder, *GCC, "-c", "tank.c")
    linking = "-Wl,--section-start=.vectors=0,--wrap=main,--wrap=tank_update,--wrap=tank_predict"
    sources = str(Path(__file__).with_name("board.c")), "tank_selftest.c", "tank.o"
    run(folder, *GCC, "--specs=rdimon.specs", "-I.", linking, *sources, "-lm", "-o", "board.elf")
    output = run(folder, *QEMU, "board.elf")
    verdict = re.search(rf"passed: 0 of {len(y)} samples .* is (\S+) sd", output)
    assert verdict, output[-500:]
    known, update, predict = (
        np.array(re.findall(rf"^{call} (\d+) (\d+)", output, re.MULTILINE), dtype=int).T
        for call in ("known", "update", "predict")
    )
    np.testing.assert_allclose(known[:, 0], [1e6, 1024], atol=80, err_msg="instructions or stack are miscounted")
    sample, stack, (code, library) = update[0] + predict[0], max(*update[1], *predict[1]), flash(folder)
    counts = (f"{count:,.0f}" for count in (np.median(sample), sample.max(), np.median(update[0]), update[0].max()))
    return [*counts, code / 1024, (state + library) / 1024, stack / 1024, float(verdict[1])]


def main():
    tank = cstr()
    y = tank.simulate(1)[1]
    y[5::7] = y[60:70] = np.nan
    estimators = {
        "EKF": mhe.EKF(tank.model, **tank.tuning),
        "RTI": tank.estimator(solver="rti"),
        "RTI, with an active bound": tank.estimator(solver="rti", bounds={"x_0": (0, 0.82)}),
        "RTI, horizon 10, `recover=False`": tank.estimator(solver="rti", horizon=10, recover=False),
        "SQP, at most 3 iterations": tank.estimator(solver=mhe.SQP(max_iterations=3)),
    }
    with tempfile.TemporaryDirectory() as folder:
        rows = [[name, *measure(estimator, y, tank.u, folder)] for name, estimator in estimators.items()]
    counts = ["instructions a sample, median", "worst", "of `update`, median", "worst"]
    show(["", *counts, "flash, KiB", "RAM, KiB", "stack, KiB", "from Python, sd"], rows)


if __name__ == "__main__":
    main()
