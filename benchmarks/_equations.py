"""The benchmark problems' dx/dt, for arrays or symbols with the `exp` to match. acados' environment reads them too."""

from typing import Any


def batch(x: Any, u: Any, exp: Any) -> Any:
    split, join = 0.5 * x[0] - 0.05 * x[1] * x[2], 0.2 * x[1] ** 2 - 0.01 * x[2]
    return [-split, split - 2 * join, split + join]


def cstr(x: Any, u: Any, exp: Any) -> Any:
    reaction = 7.2e10 * exp(-8750 / x[1]) * x[0]
    return [1 - x[0] - reaction, 350 - x[1] + 5e4 / 239 * reaction + 5e4 / 23900 * (u[0] - x[1])]


def column(x: Any, u: Any, exp: Any) -> Any:
    lifted = u[1] * 1.5 * x[:-1] / (1 + 0.5 * x[:-1]) - u[0] * x[1:]
    lifted[:20] -= x[1:21]
    gain = 0 * x
    gain[1:] += lifted
    gain[:-1] -= lifted
    gain[0] -= (1 + u[0] - u[1]) * x[0]
    gain[20] += 0.5
    gain[-1] -= (u[1] - u[0]) * x[-1]
    return 2 * gain
