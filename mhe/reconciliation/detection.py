"""Tests for gross errors, and the search for the few faults that explain an imbalance."""

import math
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from scipy import special

from mhe._base.checks import Array
from mhe._base.errors import warn
from mhe.reconciliation.elimination import Matrix, dense, row_norms
from mhe.reconciliation.projection import Projection

MOST_SUSPECTS = 300
# A fault is another's double if no more than this share of its information is its own.
ALIKE = 1e-8


@dataclass(frozen=True)
class GlobalTest:
    """The χ² test of all balances together. With no redundancy, `dof` is 0 and nothing can fail it."""

    statistic: float
    dof: int
    critical: float
    p_value: float
    passed: bool


@dataclass(frozen=True, eq=False)
class MultipleTest:
    """One test for each of `names`, with one `critical` value that keeps the level for all of them together.

    `size` is the bias, leak or imbalance that each would have, were it the only one. NaN marks what cannot be tested.
    """

    names: tuple[str, ...]
    statistic: Array
    size: Array
    critical: float

    @property
    def flagged(self) -> list[int]:
        """The indices whose statistic is beyond `critical`."""
        return np.flatnonzero(np.abs(self.statistic) > self.critical).tolist()

    @property
    def passed(self) -> bool:
        """Whether none is flagged."""
        return not self.flagged


@dataclass(frozen=True)
class Suspect:
    """One fault. If it has several `names`, any one of them explains the data equally well.

    `meters` indexes variables and `leaks` balances; `names`, `sizes` and `sd` list the meters and then the leaks.
    A bias is reading minus truth, and a leak is what enters minus what leaves. `statistic` is |size| / sd.
    """

    names: tuple[str, ...]
    meters: tuple[int, ...]
    leaks: tuple[int, ...]
    sizes: tuple[float, ...]
    sd: tuple[float, ...]
    statistic: float

    def __str__(self) -> str:
        return " or ".join(f"{name} ({size:+.4g})" for name, size in zip(self.names, self.sizes, strict=True))


class Found(NamedTuple):
    """The fault `chosen`; its `group`, {it and each of its doubles: (size, sd)}; and its |z|."""

    chosen: int
    group: dict[int, tuple[float, float]]
    statistic: float


def global_test(projection: Projection, residual: Array, level: float) -> GlobalTest:
    dof, statistic = projection.dof, float(np.sum(projection.errors(residual) ** 2))
    if not dof:
        return GlobalTest(0.0, 0, 0.0, 1.0, True)
    critical = float(special.chdtri(dof, level))
    return GlobalTest(statistic, dof, critical, float(special.chdtrc(dof, statistic)), statistic <= critical)


def critical_value(level: float, tests: int, dof: int) -> float:
    """The |z| that none of the tests exceeds, with probability at least 1 − level, where nothing is wrong.

    Šidák's bound and Scheffé's both hold whatever the correlations, so the lower of them does.
    """
    each = -math.expm1(math.log1p(-level) / max(tests, 1))
    return min(-float(special.ndtri(each / 2)), math.sqrt(special.chdtri(max(dof, 1), level)))


def distinct(signatures: Matrix) -> int:
    """How many directions the rows have. Parallel rows make the same test, which must count once."""
    norms = row_norms(signatures)
    # Parallel rows, and by rare chance only others, have the same angle to an arbitrary vector.
    angles = np.abs(signatures @ np.sin(np.arange(1.0, signatures.shape[1] + 1) ** 2))[norms > 0] / norms[norms > 0]
    return int(np.count_nonzero(np.diff(np.sort(angles), prepend=-1) > 1e-12))


class Faults:
    """Possible faults: one of size b in row f of `signatures` (h, dof) shifts the imbalance ρ by b f.

    Its likelihood ratio is z², with z = fᵀ N⁻¹ ρ / √(fᵀ N⁻¹ f).
    """

    def __init__(self, projection: Projection, signatures: Matrix, residual: Array, level: float) -> None:
        self.projection, self.signatures = projection, signatures
        information = projection.information(signatures)
        self.sd = 1 / np.sqrt(np.where(information > 0, information, np.nan))
        self.z = signatures @ projection.solve(projection.combine @ residual) * self.sd
        self.critical = critical_value(level, distinct(signatures), projection.dof)

    def correlations(self, fault: int) -> Array:
        """Of every z with this one."""
        column = self.signatures @ self.projection.solve(dense(self.signatures[[fault]])[0])
        return np.nan_to_num(column * self.sd * self.sd[fault])

    def search(self) -> list[Found]:
        """Serial elimination.

        The most significant fault is taken out and the rest are tested again, until none is significant. An early
        choice is undone when later ones show it to be needless, or show that another would fit better.
        """
        if not (np.abs(self.z) > self.critical).any():
            return []
        fit, limit = _Regression(self), self.critical**2
        # Every change lowers χ² + limit × (faults chosen), so the loop ends; the count only guards against rounding.
        for _ in range(20 * MOST_SUSPECTS):
            worth = fit.worth()
            if worth.size and worth.min() < limit * (1 - 1e-6):
                fit.remove(int(worth.argmin()))
                continue
            gains = _gain(fit.z, fit.own)
            if gains.max() > limit:
                if len(fit.chosen) == MOST_SUSPECTS:
                    warn(f"the search stopped at {MOST_SUSPECTS} gross errors; are the standard deviations too small?")
                    break
                fit.add(int(gains.argmax()))
                continue
            shares = fit.shares / fit.inverse.diagonal()
            swaps = _gain(fit.z[:, None] + shares * fit.sizes, fit.own[:, None] + shares * fit.shares)
            swaps -= worth * (1 + 1e-6) + 1e-6
            if not swaps.size or swaps.max() <= 0:
                break
            better, place = np.unravel_index(swaps.argmax(), swaps.shape)
            fit.remove(int(place))
            fit.add(int(better))
        found = []
        for place in np.argsort(-fit.worth()):
            share, variance = fit.shares[:, place], fit.inverse[place, place]
            members = np.flatnonzero((fit.own < ALIKE) & (share**2 / variance > ALIKE / 2))
            unit = self.sd[members] / share[members]
            figures = zip((fit.sizes[place] * unit).tolist(), (variance**0.5 * np.abs(unit)).tolist(), strict=True)
            group = dict(zip(members.tolist(), figures, strict=True))
            found.append(Found(fit.chosen[place], group, math.sqrt(fit.worth()[place])))
        return found


def _gain(z: Array, own: Array) -> Array:
    """The fall in χ² from allowing each fault."""
    return np.where(own >= ALIKE, z**2 / np.maximum(own, ALIKE), 0)


class _Regression:
    """The imbalance regressed on the chosen faults, updated one fault at a time. All is in units of `Faults.sd`."""

    def __init__(self, faults: Faults) -> None:
        self.faults = faults
        self.chosen: list[int] = []
        self.z = np.nan_to_num(faults.z)  # what the chosen faults leave of each z
        self.own = np.isfinite(faults.z).astype(float)  # its variance
        self.shares = np.zeros((len(self.z), 0))  # each signature regressed on the chosen ones
        self.sizes = np.zeros(0)
        self.inverse = np.zeros((0, 0))  # the covariance of `sizes`

    def worth(self) -> Array:
        """The rise in χ² if each chosen fault were given up."""
        return self.sizes**2 / self.inverse.diagonal()

    def add(self, fault: int) -> None:
        column = self.faults.correlations(fault)
        column -= self.shares @ column[self.chosen]
        own, link = column[fault], np.append(-self.shares[fault], 1)
        size = self.z[fault] / own
        self.shares = np.column_stack([self.shares, np.zeros(len(column))])
        self.shares += np.outer(column / own, link)
        self.inverse = np.pad(self.inverse, (0, 1)) + np.outer(link, link) / own
        self.sizes = np.append(self.sizes, 0) + link * size
        self.z -= column * size
        self.own -= column**2 / own
        self.chosen.append(fault)

    def remove(self, place: int) -> None:
        share, variance = self.shares[:, place], self.inverse[place, place]
        link, rest = self.inverse[place] / variance, np.arange(len(self.chosen)) != place
        self.z += share * self.sizes[place] / variance
        self.own += share**2 / variance
        self.shares = (self.shares - np.outer(share, link))[:, rest]
        self.sizes = (self.sizes - link * self.sizes[place])[rest]
        self.inverse = (self.inverse - np.outer(link, link) * variance)[np.ix_(rest, rest)]
        del self.chosen[place]
