"""Robust losses ρ(r) of a residual r in standard deviations. Least squares is r²/2."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any, Literal, Protocol

import casadi as ca
import numpy as np

from mhe._base import checks
from mhe._base.buffered import Buffered
from mhe._base.checks import Array
from mhe._base.errors import InputError

# A reading under a robust loss is reported as rejected beyond this many standard deviations.
REJECTION = 4.0


class Loss(Protocol):
    """The cost of a residual r in standard deviations. It may be lopsided, for faults on one side."""

    def cost(self, r: Any) -> Any:
        """ρ(r) for a CasADi scalar: smooth, least and zero at zero, and with ρ'(r)/r falling as |r| grows."""


@dataclass(frozen=True)
class Squared:
    """r²/2."""

    def cost(self, r: Any) -> Any:
        return r**2 / 2


@dataclass(frozen=True)
class _Tuned:
    k: float

    def __post_init__(self) -> None:
        checks.scalar(f"{type(self).__name__}: k", self.k, above=0)


@dataclass(frozen=True)
class Huber(_Tuned):
    """r²/2 up to |r| = k, and k (|r| − k/2) beyond. Each default k keeps 95 % efficiency under Gaussian noise."""

    k: float = 1.345

    def cost(self, r: Any) -> Any:
        return ca.if_else(ca.fabs(r) <= self.k, r**2 / 2, self.k * (ca.fabs(r) - self.k / 2))


@dataclass(frozen=True)
class Fair(_Tuned):
    """k² (|r|/k − log(1 + |r|/k))."""

    k: float = 1.4

    def cost(self, r: Any) -> Any:
        size = ca.if_else(r < 0, -r, r) / self.k  # unlike fabs, this keeps the curvature at r = 0
        return self.k**2 * (size - ca.log1p(size))


@dataclass(frozen=True)
class L1(_Tuned):
    """|r|, with the corner rounded to a parabola within ±k so that Newton methods apply."""

    k: float = 0.01

    def cost(self, r: Any) -> Any:
        return Huber(self.k).cost(r) / self.k


@dataclass(frozen=True)
class Cauchy(_Tuned):
    """k²/2 · log(1 + (r/k)²). Not convex: a reading's pull fades as it moves away."""

    k: float = 2.385

    def cost(self, r: Any) -> Any:
        return self.k**2 / 2 * ca.log1p((r / self.k) ** 2)


@dataclass(frozen=True)
class Tukey(_Tuned):
    """The redescending biweight k²/6 · (1 − (1 − (r/k)²)³): a reading beyond k has no pull at all."""

    k: float = 4.685

    def cost(self, r: Any) -> Any:
        return self.k**2 / 6 * (1 - ca.fmax(1 - (r / self.k) ** 2, 0) ** 3)


LossName = Literal["squared", "huber", "fair", "l1", "cauchy", "tukey"]
PRESETS: dict[str, Any] = {"squared": Squared, "huber": Huber, "fair": Fair, "l1": L1, "cauchy": Cauchy, "tukey": Tukey}


def is_robust(argument: str, loss: Any) -> bool:
    """Whether a loss, by name or as an object, is other than least squares. None is not."""
    return loss is not None and not isinstance(checks.choice(argument, loss, PRESETS, "cost"), Squared)


class Losses:
    """A loss for each of `names`, from one loss for all or a dict by name; the rest keep least squares.

    `function(r)` gives the summed cost, and the weights ρ'(r)/r under which least squares has the same gradient.
    """

    def __init__(self, loss: Any, names: Sequence[str]) -> None:
        given = checks.by_name("loss", loss, names, None) if isinstance(loss, Mapping) else [loss] * len(names)
        self.each = [checks.choice("loss", "squared" if one is None else one, PRESETS, "cost") for one in given]
        self.robust = np.array([not isinstance(one, Squared) for one in self.each])
        r = ca.SX.sym("r", len(names))
        try:
            costs = ca.vertcat(*(one.cost(r[i]) for i, one in enumerate(self.each)))
        except (RuntimeError, TypeError, NotImplementedError) as error:
            raise InputError(f"loss: `cost` must work on a CasADi symbol, but raised {error!s:.120}") from error
        total = ca.sum1(costs)
        away = ca.if_else(r < 0, -1, 1) * ca.fmax(ca.fabs(r), 1e-6)  # from zero, where ρ'(r)/r is 0/0
        weights = ca.substitute(ca.gradient(total, r), r, away) / away
        self.function = ca.Function("loss", [r], [ca.densify(total), ca.densify(weights)])
        self.packed = ca.Function("loss", [r], [ca.densify(ca.vertcat(total, weights))])  # for C
        self._mapped: dict[int, Buffered] = {}

    def total(self, r: Any) -> Any:
        """Σ ρ(r) over residuals (m, ny), which are numbers or CasADi symbols."""
        if isinstance(r, ca.MX):
            return ca.sum2(self.function.map(r.size1())(r.T)[0])
        return self.evaluate(r)[0] if self.robust.any() else (r**2).sum() / 2

    def each_cost(self, r: Array) -> Array:
        """ρ of each of the residuals r (m, ny)."""
        costs = np.empty_like(r)
        for i, alone in enumerate(np.eye(r.shape[1])):
            costs[:, i] = self._call(r * alone).outputs[0][: len(r)]
        return costs

    def evaluate(self, r: Array) -> tuple[float, Array]:
        """The total cost and the weights (m, ny) of the residuals r (m, ny)."""
        mapped = self._call(r)
        return float(mapped.outputs[0][: len(r)].sum()), mapped.outputs[1][: r.size].reshape(r.shape).copy()

    def _call(self, r: Array) -> Buffered:
        width = 1 << (len(r) - 1).bit_length()
        if width not in self._mapped:
            self._mapped[width] = Buffered(self.function.map(width))
        mapped = self._mapped[width]
        mapped.inputs[0][: r.size] = r.ravel()
        mapped.call()
        return mapped
