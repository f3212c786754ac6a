"""Cross-build the engine and some models for macOS, with the project's own command. Nothing built is run.

Needs mhe[compiler]. Zig carries Apple's headers and the list of libSystem's symbols, so a missing one fails the link.
"""

import os
import struct
import tempfile
from pathlib import Path
from unittest.mock import patch

import casadi as ca
import numpy as np

import mhe
from mhe._engine import toolchain
from mhe.models.plants import cstr

# What Python calls the processor on a Mac, Zig's target, and the processor's number in a Mach-O header.
MACS = [("arm64", "aarch64-macos", 0x0100000C), ("x86_64", "x86_64-macos", 0x01000007)]
MACH_O, DYNAMIC_LIBRARY = 0xFEEDFACF, 6


def sources(scratch):
    """All that is compiled for a small model, whose sizes are fixed in the code, and for a larger one with a table."""
    x, grid = ca.MX.sym("x", 17), np.linspace(0, 1, 5)
    inflow = ca.interpolant("inflow", "linear", [grid], grid**2)(x[-1])
    chain = mhe.Model(x=x, ode=ca.vertcat(inflow, ca.sin(x[:-1])) - x * ca.cos(x), y=[x[3]])
    with (
        patch.dict(os.environ, MHE_CACHE=str(scratch / "cache"), MHE_COMPILE="1"),
        patch.object(toolchain, "build", wraps=toolchain.build) as build,
    ):
        for model, x0 in (cstr.build(), cstr.COLD_STATE), (chain, np.zeros(17)):
            for kind in mhe.MHE, mhe.EKF:
                kind(model, dt=0.05, x0=x0, P0=1, Q=1, R=1, **({"loss": "huber"} if kind is mhe.MHE else {}))
    return [call.args[1:3] for call in build.call_args_list]


def main(scratch):
    zig, found = toolchain._zig(), sources(scratch)
    assert zig, 'install "mhe[compiler]" first'
    assert any("host_clock" in source for source, _ in found), "the engine was not compiled"
    for machine, target, processor in MACS:
        for source, level in found:
            with patch("platform.machine", return_value=machine):
                library = toolchain.build((zig, "cc", "-target", target), source, level, scratch)
            assert struct.unpack_from("<II4xI", library.read_bytes()) == (MACH_O, processor, DYNAMIC_LIBRARY)
        print(f"{len(found)} libraries were built for macOS on {machine}. None was run.")


if __name__ == "__main__":
    with tempfile.TemporaryDirectory() as folder:
        main(Path(folder))
