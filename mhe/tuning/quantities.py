"""The numbers that can be fitted, by name, and where each goes in the filter."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from mhe._base.checks import Array
from mhe._base.errors import InputError, unknown_name
from mhe.models.system import System

GROUPS = ("Q", "R", "p", "x0")
MOST_QUANTITIES = 200


class Quantity(NamedTuple):
    """A value that stands in `places` of the prior mean, or a factor on the variances in `places` of Q or R.

    `unit` is the scale of a value, or the standard deviation that a factor of 1 stands for.
    """

    name: str
    group: str
    places: list[int]
    unit: float

    @property
    def noise(self) -> bool:
        return self.group in ("Q", "R")


@dataclass(frozen=True)
class Settings:
    """The prior mean (m, n), Q (m, n, n) and R (m, ny, ny) of m filters."""

    mean: Array
    Q: Array
    R: Array


class Quantities:
    """The vector θ that the search moves. Noise enters it as a variance, in which scoring takes nearly exact steps."""

    def __init__(self, system: System, fit: Any, hold: Any) -> None:
        self.system = system
        offered = _offered(system)
        held = _selected("hold", hold, offered)
        self.each = [quantity for quantity in _selected("fit", fit, offered) if quantity not in held]
        self.names = [quantity.name for quantity in self.each]
        if not self.each:
            raise InputError("fit, hold: nothing is left to fit")
        if len(self.each) > MOST_QUANTITIES:
            raise InputError(
                f"fit: {len(self.each)} quantities, and the limit is {MOST_QUANTITIES}; "
                'name fewer, or fit one factor on all the process noise with "Q.scale"'
            )
        if "Q.scale" in self.names and any(name.endswith(".noise") for name in self.names):
            raise InputError("fit: Q.scale moves the noise of all states together, so it cannot go with NAME.noise")
        self.noise = np.array([quantity.noise for quantity in self.each])
        self.units = np.array([quantity.unit for quantity in self.each])
        places = [0 if quantity.noise else quantity.places[0] for quantity in self.each]
        self.lower = np.where(self.noise, 1e-16, system.lower[places])
        self.upper = np.where(self.noise, np.inf, system.upper[places])
        self.start = np.clip(np.where(self.noise, 1, system.mean[places]), self.lower, self.upper)
        self.constants = [quantity.places[0] for quantity in self.each + held if quantity.group == "p"]

    def settings(self, thetas: Array) -> Settings:
        """The filters for the rows of `thetas`. Correlations in Q and R stay as they were given."""
        system, count = self.system, len(thetas)
        mean = np.tile(system.mean, (count, 1))
        factors = {"Q": np.ones((count, system.n)), "R": np.ones((count, system.ny))}
        for quantity, values in zip(self.each, thetas.T[:, :, None], strict=True):
            if quantity.noise:
                factors[quantity.group][:, quantity.places] = np.sqrt(values)
            else:
                mean[:, quantity.places] = values
        Q, R = (f[:, :, None] * f[:, None] * cov for f, cov in zip(factors.values(), (system.Q, system.R), strict=True))
        return Settings(mean, Q, R)


def _offered(system: System) -> list[Quantity]:
    noise, prior, sensors = (np.sqrt(np.diag(cov)).tolist() for cov in (system.Q, system.P0, system.R))
    offered = []
    for i, name in enumerate(system.names):
        if i < system.nx:
            offered.append(Quantity(f"{name}.x0", "x0", [i], prior[i] or float(system.typical[i])))
        if noise[i]:
            offered.append(Quantity(f"{name}.{'noise' if i < system.nx else 'drift'}", "Q", [i], noise[i]))
        elif i >= system.nx and prior[i] and system.lower[i] < system.upper[i]:
            offered.append(Quantity(name, "p", [i], prior[i]))
    offered += [Quantity(f"{name}.sd", "R", [i], sensors[i]) for i, name in enumerate(system.model.outputs)]
    noisy = np.flatnonzero(noise[: system.nx]).tolist()
    offered += [Quantity("Q.scale", "Q", noisy, 1.0)] if noisy else []
    return sorted(offered, key=lambda quantity: GROUPS.index(quantity.group))


def _selected(argument: str, given: Any, offered: Sequence[Quantity]) -> list[Quantity]:
    names = [given] if isinstance(given, str) else given
    if not isinstance(names, list | tuple | set) or not all(isinstance(name, str) for name in names):
        raise InputError(f"{argument}: expected a list of names, such as ['Q', 'R', 'p'], got {given!r:.80}")
    known = [quantity.name for quantity in offered]
    for name in names:
        if name not in known and name not in GROUPS:
            raise unknown_name(argument, name, [*GROUPS, *known])
    return [q for q in offered if q.name in names or (q.group in names and q.name != "Q.scale")]
