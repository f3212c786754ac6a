"""Give roots such as sqrt(fmax(h, 0)) a finite slope at zero.

As written, their derivative there is 0 · ∞, on which Newton's method fails. So aᵖ becomes a (a + ε)ᵖ⁻¹, with ε far
below the integration tolerance.
"""

from typing import Any

import casadi as ca
import numpy as np

from mhe._base.checks import Array
from mhe.models import graphs

_ROOTS = (ca.OP_SQRT, ca.OP_POW, ca.OP_CONSTPOW)
# Operations with which a model keeps an argument from turning negative, so that it can rest at zero.
_CLAMPS = (ca.OP_FMAX, ca.OP_FABS, ca.OP_IF_ELSE_ZERO)
# ε, as a share of the argument's magnitude.
ROUNDED = 1e-12


def with_finite_slopes(function: ca.Function, sample: list[Array], typical: Array) -> ca.Function:
    """A function of (x, z, u, p), with its clamped roots rounded. `sample` is a typical argument."""
    if (scalar := graphs.scalar_form(function, _ROOTS, _CLAMPS)) is None:
        return function
    symbols, changed = scalar.sx_in(), []
    results = scalar.call(symbols)

    def replacement(node: Any, parts: list[Any]) -> Any:
        if not (is_root(node) and _clamped(parts[0], 3)):
            return None
        power = float(parts[1]) if parts[1:] else 0.5
        measure = ca.Function("size", symbols, [parts[0], ca.gradient(parts[0], symbols[0])])
        value, slope = (np.abs(part.full().ravel()) for part in measure(*sample))
        size = value[0] + slope @ typical
        changed.append(node)
        return parts[0] / (parts[0] + ROUNDED * (size if 0 < size < np.inf else 1.0)) ** (1 - power)

    outputs = ca.vertcat(*results)
    outputs = graphs.rebuilt(outputs, graphs.nodes(outputs), replacement)
    return graphs.function(symbols, outputs, results) if changed else function


def is_root(node: Any) -> bool:
    """Whether it is a constant power between 0 and 1."""
    if node.op() not in _ROOTS:
        return False
    return bool(node.op() == ca.OP_SQRT or (node.dep(1).is_constant() and 0 < float(node.dep(1)) < 1))


def _clamped(node: Any, depth: int) -> bool:
    return node.op() in _CLAMPS or (depth > 0 and any(_clamped(part, depth - 1) for part in graphs.operands(node)))
