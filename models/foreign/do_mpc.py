"""Read a model of do-mpc."""

from typing import Any

import casadi as ca

from mhe._base.errors import InputError
from mhe.models import symbols
from mhe.models.foreign.equations import Equations, Variables


def read(model: Any) -> Equations:
    """Time-varying parameters follow the inputs. `model` must have been set up."""
    if not hasattr(model, "symvar_type"):
        hint = "; give its `.model`" if hasattr(getattr(model, "model", None), "symvar_type") else ""
        raise InputError(f"model: expected a do_mpc.model.Model, got {type(model).__name__}{hint}")
    if not model.flags["setup"]:
        raise InputError("model: call its `setup()` first")
    x, u, z, tvp, p = (model[key].cat for key in ("x", "u", "z", "tvp", "p"))
    w, v = model.w.cat, model.v.cat
    # do-mpc has no public way to its equations; its own simulator and controller call these functions.
    readings = model._meas_fun(x, u, z, tvp, p, v)
    extras = _by_entry(model.aux, model._aux_expression_fun(x, u, z, tvp, p))
    extras.pop("default", None)  # do-mpc's placeholder
    return Equations(
        x=_variables(model.x),
        z=_variables(model.z),
        u=_variables(model.u) + _variables(model.tvp),
        p=_variables(model.p),
        rate=model._rhs_fun(x, u, z, tvp, p, w),
        alg=model._alg_fun(x, u, z, tvp, p, w),
        discrete=model.model_type == "discrete",
        outputs=_by_entry(model.y, readings),
        extras=extras,
        zeros=[w, v],
    )


def _names(structure: Any) -> list[str]:
    keys = structure.keys()
    return [name for key in keys for name in symbols.entry_names(key, structure[key].shape)]


def _variables(structure: Any) -> Variables:
    return Variables([structure.cat], _names(structure))


def _by_entry(structure: Any, column: Any) -> dict[str, Any]:
    names = _names(structure)
    for name in names:
        if names.count(name) > 1:
            raise InputError(f"model: the name {name!r} is used more than once")
    return dict(zip(names, ca.vertsplit(ca.densify(column)), strict=True))
