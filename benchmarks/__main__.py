"""Run the benchmarks that are named, or all of them, on one thread. Exits 1 if a target is missed."""

import os
import pkgutil
import sys
from importlib import import_module
from pathlib import Path

os.environ["OPENBLAS_NUM_THREADS"] = os.environ["OMP_NUM_THREADS"] = "1"

found = [module.name for module in pkgutil.iter_modules([str(Path(__file__).parent)])]
names = [name for name in found if not name.startswith("_") and name != "problems"]
chosen, sys.argv[1:] = [name.replace("-", "_") for name in sys.argv[1:]] or names, []
if unknown := set(chosen) - set(names):
    sys.exit(f"unknown benchmark {', '.join(unknown)}; expected some of {', '.join(names)}")
missed = []
for name in chosen:
    print(f"## {name}\n", flush=True)
    if not import_module(f"benchmarks.{name}").main():
        missed.append(name)
print(f"\nTargets missed in: {', '.join(missed)}" if missed else "\nAll targets met.")
sys.exit(bool(missed))
