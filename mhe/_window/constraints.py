"""Nonlinear and soft constraints, which hold at every sample in the window."""

import math
from dataclasses import dataclass
from typing import Any, NamedTuple

import casadi as ca
import numpy as np

from mhe._base import checks
from mhe._base.checks import Array
from mhe._base.errors import InputError, unknown_name
from mhe.models import symbols
from mhe.models.model import Model


@dataclass(frozen=True, eq=False)
class Constraint:
    """lower ≤ expression ≤ upper, for a variable's name or an expression in the model's symbols.

    `expression` may also be a comparison such as `a + b <= 1`, without limits. A `weight` makes the constraint soft:
    a violation s then adds weight · s² to the sum of squared, standardised residuals.
    """

    expression: Any
    lower: float | None = None
    upper: float | None = None
    weight: float | None = None

    def __post_init__(self) -> None:
        checks.interval("Constraint", (self.lower, self.upper))
        if self.weight is not None:
            checks.scalar("Constraint: weight", self.weight, above=0)


class Stacked(NamedTuple):
    """g(x, z, u, p), and a (3, ng) table of its lower limits, upper limits and softness (1/weight; 0 if hard).

    The time counts as a last input. Unlike expressions, this can be sent to another process.
    """

    g: ca.Function
    table: Array


def listed(given: Any) -> list[Any]:
    if given is None:
        return []
    return list(given) if isinstance(given, list | tuple) and not isinstance(given, Stacked) else [given]


def stack(model: Model, constraints: Any) -> Stacked:
    kind, rows, limits = type(model.x), list[Any](), list[Any]()
    arguments = [model.x, model.z, model.u if model.t is None else ca.vertcat(model.u, model.t), model.p]
    for i, given in enumerate(listed(constraints)):
        if isinstance(given, Stacked):
            rows += ca.vertsplit(given.g(*arguments)) if given.table.size else []
            limits += map(tuple, given.table.T.tolist())
            continue
        argument = f"constraints[{i}]"
        constraint = given if isinstance(given, Constraint) else Constraint(given)
        for row, lower, upper in _rows(argument, model, constraint):
            rows.append(row)
            limits.append((lower, upper, 1 / constraint.weight if constraint.weight else 0.0))
    g = symbols.function("constraints", arguments, [symbols.column("g", rows, kind)])
    return Stacked(g, np.array(limits).reshape(-1, 3).T.copy())


def _rows(argument: str, model: Model, constraint: Constraint) -> list[tuple[Any, float, float]]:
    expression, kind = constraint.expression, type(model.x)
    if isinstance(expression, str):
        names = model.states + model.algebraics + model.parameters
        if expression not in names:
            raise unknown_name(argument, expression, names)
        expression = ca.vertcat(model.x, model.z, model.p)[names.index(expression)]
    if not isinstance(expression, ca.SX | ca.MX):
        raise InputError(f"{argument}: expected an mhe.Constraint or a CasADi comparison, got {expression!r:.80}")
    column = symbols.column(argument, expression, kind)
    parts = ca.vertsplit(column) if kind is ca.SX or column.is_op(ca.OP_VERTCAT) else [column]
    rows = []
    for part in parts:
        comparison = any(part.is_op(op) for op in (ca.OP_LE, ca.OP_LT, ca.OP_EQ))
        if comparison == (constraint.lower is not None or constraint.upper is not None):
            raise InputError(
                f"{argument}: expected either a comparison such as `a + b <= 1`, or an expression with limits, as in "
                f"Constraint(a + b, upper=1); got {part!s:.80}"
            )
        if not comparison:
            limits = checks.interval(argument, (constraint.lower, constraint.upper))
        elif any(part.dep(side).is_op(op) for side in (0, 1) for op in (ca.OP_LE, ca.OP_LT)):
            raise InputError(f"{argument}: write a two-sided limit as Constraint(expression, lower, upper)")
        else:
            part, limits = part.dep(0) - part.dep(1), (0.0 if part.is_op(ca.OP_EQ) else -math.inf, 0.0)
        rows += [(row, *limits) for row in ca.vertsplit(part)]
    return rows
