"""The rank condition of the unknown-input filter: can a window of readings determine every input?"""

from collections.abc import Iterator, Sequence
from itertools import cycle, islice

import numpy as np

from mhe._base.checks import Array
from mhe._base.errors import InputError
from mhe.filters.unknown_input_window import determined
from mhe.models.system import System

# The known inputs are not given yet, so several sizes stand in, each with a distance from x0 in typical magnitudes.
PROBES = ((1.0, 0.01), (20.0, 0.3), (400.0, 0.01), (-1.0, -0.3), (1e5, 1.0))


def require_rank(system: System, names: Sequence[str], steps: int, whiten: Array) -> None:
    """Refuse a window in which rank H Γ falls short at every probe.

    If the model is finite at none of them, the verdict is left to the samples themselves.
    """
    m, tried = len(names), []
    for slopes in _linearisations(system, m + 2, whiten) if m else ():
        ranks, felt = _ranks(slopes, m)
        if ranks[-1] == m and len(ranks) <= steps:
            return
        tried.append((ranks, felt))
    if not tried:
        return
    if enough := [ranks for ranks, _ in tried if ranks[-1] == m]:
        ranks = min(enough, key=len)
        raise InputError(
            f"steps: with steps={steps} the readings determine {ranks[steps - 1]} of the {m} unknown inputs (the rank "
            f"condition fails); {len(ranks)} steps would do"
        )
    unseen = ", ".join(name for i, name in enumerate(names) if not any(felt[i] for _, felt in tried))
    cause = f"no output depends on {unseen}" if unseen else f"the readings do not determine {', '.join(names)}"
    raise InputError(f"unknown: the rank condition fails, and no number of steps would do: {cause}")


def _linearisations(system: System, count: int, whiten: Array) -> Iterator[list[tuple[Array, Array]]]:
    """For each probe at which the model is finite, (A, whitened C) at `count` points near it."""
    mover, reader = system.mover(1, derive=True), system.reader(1, derive=True)
    rng = np.random.default_rng(0)
    for size, distance in PROBES:
        slopes = []
        for _ in range(count):
            point = system.mean + distance * system.typical * rng.uniform(0.5, 1, system.n)
            mover.x[0] = reader.x[0] = np.clip(point, system.lower, system.upper)
            reader.z[0], reader.u[:] = system.model.z0, size * rng.uniform(0.5, 1.5, system.nu)
            read = reader.run()
            mover.z[0], mover.u[:], mover.dt[0], mover.steps[0] = reader.z[0], reader.u, system.dt, 0
            if not (read and mover.run()):
                break
            slopes.append((mover.jacobian[0].copy(), whiten @ reader.jacobian[0]))
        else:
            yield slopes


def _ranks(slopes: list[tuple[Array, Array]], m: int) -> tuple[list[int], list[bool]]:
    """rank H Γ for 1, 2, ... steps until it is m or can grow no more, and which inputs reach an output at all."""
    n = len(slopes[0][0])
    response, F, bound, ranks = np.eye(n)[:, n - m :], np.zeros((0, m)), np.zeros((0, m)), []
    # By the Cayley-Hamilton theorem, n steps show all that there is.
    for A, C in islice(cycle(slopes), n):
        response = A @ response
        F, bound = np.vstack([F, C @ response]), np.vstack([bound, np.abs(C) @ np.abs(response)])
        ranks.append(determined(F, bound).shape[1])
        if ranks[-1] == m or np.abs(response).max() > 1e100:
            break
    return ranks, [bool(column.any()) for column in bound.T]
