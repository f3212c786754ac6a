"""Ways to turn dx/dt = f(x, z) over one step of length h into algebraic equations."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any, Literal, Protocol

import casadi as ca
import numpy as np

from mhe._base import checks
from mhe._base.errors import unknown_name

Rates = Callable[[Any, Any], tuple[Any, Any]]
# The classical Runge-Kutta method: each stage's weight, and how far along the slope before it that stage lies.
WEIGHTS, REACHES = (1 / 6, 1 / 3, 1 / 3, 1 / 6), (0, 0.5, 0.5, 1)


@dataclass(frozen=True)
class Element:
    """One step: solve `residual` = 0 for the symbols `unknowns`; the state after the step is then `end`.

    `like[i]` is the index in [x; z] of the variable that unknown i belongs to. One that belongs to a state is an
    increment on it, and starts from 0; one that belongs to an algebraic variable is its value, and starts from z.
    """

    end: Any
    unknowns: Any = None
    residual: Any = None
    like: Sequence[int] = ()


class Discretization(Protocol):
    """`steps` is the number of elements in a period `dt`; None lets step doubling choose it for each interval."""

    @property
    def steps(self) -> int | None: ...

    def element(self, rates: Rates, x: Any, nz: int, h: Any) -> Element:
        """The step of length `h` from the symbols `x`, where `rates(x, z)` returns (dx/dt, alg)."""


@dataclass(frozen=True)
class Collocation:
    """Orthogonal collocation: x(τ) is the polynomial of `degree` d that meets the model at d points.

    "radau" has order 2d − 1 and damps stiff modes. "legendre" has order 2d and keeps oscillations undamped.
    """

    degree: int = 3
    scheme: str = "radau"
    steps: int | None = None

    def __post_init__(self) -> None:
        checks.whole("Collocation: degree", self.degree, minimum=1, maximum=9)
        if self.scheme not in ("radau", "legendre"):
            raise unknown_name("Collocation: scheme", self.scheme, ("radau", "legendre"))
        if self.steps is not None:
            checks.whole("Collocation: steps", self.steps, minimum=1)

    def element(self, rates: Rates, x: Any, nz: int, h: Any) -> Element:
        n, kind = x.numel(), type(x)
        slopes, ends, _ = ca.collocation_coeff(ca.collocation_points(self.degree, self.scheme))
        slopes, ends = slopes.full()[1:], np.round(ends.full()[1:, 0], 14)
        rises = [kind.sym("rise", n) for _ in range(self.degree)]
        algebraic = [kind.sym("z", nz) for _ in range(self.degree)]
        unknowns, residual = [], []
        for j in range(self.degree):
            rate, alg = rates(x + rises[j], algebraic[j])
            unknowns += [rises[j], algebraic[j]]
            residual += [_combine(slopes[:, j], rises) - h * rate, alg]
        like = list(range(n + nz)) * self.degree
        return Element(x + _combine(ends, rises), ca.vertcat(*unknowns), ca.vertcat(*residual), like)


@dataclass(frozen=True)
class Automatic(Collocation):
    """For each interval, the cheaper of `Shooting` and `Collocation` that is within 1 % of the process noise's sd."""


@dataclass(frozen=True)
class Shooting:
    """Multiple shooting with the classical Runge-Kutta method (order 4). A DAE's z is solved for at each stage."""

    steps: int | None = None

    def __post_init__(self) -> None:
        if self.steps is not None:
            checks.whole("Shooting: steps", self.steps, minimum=1)

    def element(self, rates: Rates, x: Any, nz: int, h: Any) -> Element:
        n = x.numel()
        algebraic = [type(x).sym("z", nz) for _ in range(4)]
        slopes: list[Any] = []
        residual = []
        for z, reach in zip(algebraic, REACHES, strict=True):
            rate, alg = rates(x + reach * h * slopes[-1] if slopes else x, z)
            slopes.append(rate)
            residual.append(alg)
        end = x + h * _combine(WEIGHTS, slopes)
        return Element(end, ca.vertcat(*algebraic), ca.vertcat(*residual), list(range(n, n + nz)) * 4)


class Recurrence:
    """A discrete-time model's own step."""

    steps = 1

    def element(self, rates: Rates, x: Any, nz: int, h: Any) -> Element:
        z = type(x).sym("z", nz)
        end, alg = rates(x, z)
        return Element(end, z, alg, range(x.numel(), x.numel() + nz))


DiscretizationName = Literal["auto", "collocation", "shooting"]
PRESETS: dict[str, Callable[[], Discretization]] = {"auto": Automatic, "collocation": Collocation, "shooting": Shooting}


def _combine(weights: Any, vectors: Sequence[Any]) -> Any:
    return sum(float(weight) * vector for weight, vector in zip(weights, vectors, strict=True) if weight)
