"""What the plants that are made of many like stages share."""

from collections.abc import Iterable, Mapping
from typing import Any

import casadi as ca
import numpy as np

from mhe._base.checks import Array
from mhe.models.model import Model


def symbols(names: Iterable[str]) -> Any:
    """A column of SX symbols with these names."""
    return ca.vertcat(*(ca.SX.sym(name) for name in names))


def numbered(prefixes: Iterable[str], count: int) -> list[str]:
    """a_1, b_1, a_2, b_2, ...: a stage's variables lie together, which keeps the Jacobian banded."""
    return [f"{prefix}_{stage}" for stage in range(1, count + 1) for prefix in prefixes]


def vapour_pressures(antoine: Iterable[tuple[float, float, float]], T: Any) -> Any:
    """In Pa, from log10(psat/Pa) = A − B/(T + C) with T in K."""
    return ca.vertcat(*(ca.exp(np.log(10) * (A - B / (T + C))) for A, B, C in antoine))


def settle(model: Model, start: Any, inputs: Mapping[str, float], duration: float) -> Array:
    """The state that `start` has reached after `duration`, without the integrator's rounding beyond the bounds."""
    held = {name: [value, value] for name, value in inputs.items()}
    return np.clip(model.simulate(start, held, t=[0, duration]).x[-1], *model.limits(model.states))
