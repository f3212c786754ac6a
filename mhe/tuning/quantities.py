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

    `unit` is the scale of a value, or the standard deviation that a factor of 1 stands for. A first state belongs
    to one `experiment`.
    """

    name: str
    group: str
    places: list[int]
    unit: float
    experiment: int = 0

    @property
    def noise(self) -> bool:
        return self.group in ("Q", "R")


@dataclass(frozen=True)
class Settings:
    """Each experiment's prior mean (experiments, m, n), Q (m, n, n) and R (m, ny, ny) of m filters.

    Under a diffusion, the states' part of Q is its intensity.
    """

    mean: Array
    Q: Array
    R: Array


class Quantities:
    """The vector θ that the search moves. Noise enters it as a variance, in which scoring takes nearly exact steps.

    The sensors `stated` have a variance for each reading, which leaves nothing of theirs to fit.
    """

    def __init__(
        self, system: System, fit: Any, hold: Any, x0: Array | None = None, stated: Sequence[int] = ()
    ) -> None:
        self.system, x0 = system, system.mean[None, : system.nx] if x0 is None else x0
        self.means, self._Q = np.tile(system.mean, (len(x0), 1)), system.Q.copy()
        self.means[:, : system.nx], self._Q[: system.nx, : system.nx] = x0, system.built.process
        offered = _offered(system, self._Q, len(x0))
        held = _selected("hold", hold, offered) + [q for q in offered if q.group == "R" and q.places[0] in stated]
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
        self.start = np.clip(
            np.where(self.noise, 1, self.means[[q.experiment for q in self.each], places]), self.lower, self.upper
        )
        self.constants = [quantity.places[0] for quantity in self.each + held if quantity.group == "p"]

    def settings(self, thetas: Array) -> Settings:
        """The filters for the rows of `thetas`. Correlations in Q and R stay as they were given."""
        system, count = self.system, len(thetas)
        mean = np.repeat(self.means[:, None], count, axis=1)
        factors = {"Q": np.ones((count, system.n)), "R": np.ones((count, system.ny))}
        for quantity, values in zip(self.each, thetas.T[:, :, None], strict=True):
            if quantity.noise:
                factors[quantity.group][:, quantity.places] = np.sqrt(values)
            else:
                owners = mean[quantity.experiment] if quantity.group == "x0" else mean
                owners[..., quantity.places] = values
        Q, R = (f[:, :, None] * f[:, None] * cov for f, cov in zip(factors.values(), (self._Q, system.R), strict=True))
        return Settings(mean, Q, R)


def _offered(system: System, Q: Array, experiments: int) -> list[Quantity]:
    noise, prior, sensors = (np.sqrt(np.diag(cov)).tolist() for cov in (Q, system.P0, system.R))
    offered = []
    for i, name in enumerate(system.names):
        if i < system.nx:
            labels = [f"{name}.x0[{k}]" for k in range(experiments)] if experiments > 1 else [f"{name}.x0"]
            offered += [
                Quantity(label, "x0", [i], prior[i] or float(system.typical[i]), k) for k, label in enumerate(labels)
            ]
        if noise[i]:
            kind = "noise" if i < system.nx else "sd" if i < system.first_unknown else "drift"
            offered.append(Quantity(f"{name}.{kind}", "Q", [i], noise[i]))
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
    spellings = [{q.name, q.name.rpartition("[")[0] if q.group == "x0" else ""} - {""} for q in offered]
    known = [name for each in spellings for name in sorted(each)]
    for name in names:
        if name not in known and name not in GROUPS:
            raise unknown_name(argument, name, [*GROUPS, *known])
    return [
        q
        for q, own in zip(offered, spellings, strict=True)
        if own & set(names) or (q.group in names and q.name != "Q.scale")
    ]
