"""Read a model of acados."""

from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import casadi as ca
import numpy as np

from mhe._base import checks
from mhe._base.errors import InputError
from mhe.models import graphs, symbols
from mhe.models.foreign.equations import Equations, Variables

EXPLICIT, IMPLICIT, DISCRETE = "f_expl_expr", "f_impl_expr", "disc_dyn_expr"


def arguments(source: Any, y: Any, given: Mapping[str, Any]) -> dict[str, Any]:
    """`source` is an AcadosModel, or an AcadosOcp or AcadosSim, which add the integrator and the parameters' values."""
    model = getattr(source, "model", source)
    if not hasattr(model, IMPLICIT):
        raise InputError(f"model: expected an AcadosModel, AcadosOcp or AcadosSim, got {type(source).__name__}")
    kind = symbols.kind_of(_field(model, "x"))
    x, z, u, p, p_global = (_variables(model, key, kind) for key in ("x", "z", "u", "p", "p_global"))
    form = _form(source, model, algebraic=bool(z.names), periodic=given.get("dt") is not None)
    expression = symbols.column(form, _field(model, form), kind)
    values = _values(source, "parameter_values", p) | _values(source, "p_global_values", p_global)
    equations = Equations(x, z, u, p + p_global, expression, form == DISCRETE, t=_field(model, "t"), p0=values)
    if form != IMPLICIT:
        return equations.arguments(y, given)
    equations = _semi_explicit(equations, _variables(model, "xdot", kind).parts[0])
    guess, rates = given.get("z0"), equations.z.names[len(z.names) :]
    if rates and guess is not None:
        guess = (
            guess
            if isinstance(guess, Mapping)
            else dict(zip(z.names, checks.vector("z0", guess, z.names), strict=True))
        )
        given = {**given, "z0": {**dict.fromkeys(rates, 0.0), **guess}}
    return equations.arguments(y, given)


def _field(model: Any, key: str) -> Any:
    """None where it is unset, which different versions of acados show by None, a list or an empty matrix."""
    value = getattr(model, key, None)
    value = getattr(value, "cat", value)
    empty = value is None or not (value.numel() if hasattr(value, "numel") else np.size(value))
    return None if empty else value


def _variables(model: Any, key: str, kind: Any) -> Variables:
    column, names = symbols.variables(key, _field(model, key), kind)
    return Variables([column], names)


def _values(source: Any, key: str, parameters: Variables) -> dict[str, float]:
    values = _field(source, key)
    if values is None:
        return {}
    return dict(zip(parameters.names, checks.vector(key, values, parameters.names).tolist(), strict=True))


def _form(source: Any, model: Any, *, algebraic: bool, periodic: bool) -> str:
    """The equations that acados itself would use. Of a bare model's several, `dt` asks for the discrete."""
    stated = [form for form in (EXPLICIT, IMPLICIT, DISCRETE) if _field(model, form) is not None]
    usable = [form for form in stated if form == IMPLICIT or not algebraic]
    if not usable:
        needed = f"{IMPLICIT}, as it has algebraic variables" if algebraic else f"{EXPLICIT}, {IMPLICIT} or {DISCRETE}"
        raise InputError(f"model: expected a CasADi expression in {needed}")
    integrator = getattr(getattr(source, "solver_options", None), "integrator_type", None)
    preferred = {None: DISCRETE if periodic else EXPLICIT, "ERK": EXPLICIT, "DISCRETE": DISCRETE}.get(
        integrator, IMPLICIT
    )
    return preferred if preferred in usable else usable[0]


def _semi_explicit(equations: Equations, xdot: Any) -> Equations:
    """From 0 = f(dx/dt, x, z, u, p), which `equations.rate` holds.

    Where f is M dx/dt + g in as many rows as there are states, those rows are solved. Otherwise the rates become
    algebraic variables named STATE_dot.
    """
    f, x, z = equations.rate, equations.x, equations.z
    states, rows = len(x.names), len(x.names) + len(z.names)
    if xdot.numel() != states:
        raise InputError(f"xdot: expected {states} symbols, one for each of x, got {xdot.numel()}")
    if f.numel() != rows:
        raise InputError(f"{IMPLICIT}: expected {rows} expressions, one for each of x and z, got {f.numel()}")
    others = [
        *x.parts,
        *z.parts,
        *equations.u.parts,
        *equations.p.parts,
        *([] if equations.t is None else [equations.t]),
    ]
    residual = symbols.function(IMPLICIT, [xdot, *others], [f])
    if solved := _solved(graphs.scalar_form(residual), rows > states):
        rate, alg = solved(*others)
        return replace(equations, rate=rate, alg=alg)
    return replace(equations, z=z + Variables([xdot], [f"{name}_dot" for name in x.names]), rate=xdot, alg=f)


def _solved(residual: ca.Function | None, algebraic: bool) -> ca.Function | None:
    """(dx/dt, the other rows), as a function of the arguments of `residual` after the first. None if there is none."""
    if residual is None:
        return None
    xdot, *others = residual.sx_in()
    f = residual(xdot, *others)
    mass = ca.jacobian(f, xdot)
    differential = sorted(set(mass.sparsity().row()))
    mass, states = mass[differential, :], xdot.numel()
    if len(differential) != states or ca.sprank(mass.sparsity()) < states or ca.depends_on(mass, xdot):
        return None
    # Beside algebraic variables, a coupled M can be singular although the whole is regular.
    if algebraic and mass.nnz() > states:
        return None
    rest = residual(0 * xdot, *others)
    alg = ca.vertcat(ca.SX(0, 1), *(rest[row] for row in sorted(set(range(f.numel())) - set(differential))))
    return ca.Function("solved", others, [ca.solve(mass, -rest[differential]), alg])
