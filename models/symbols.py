"""Read users' CasADi symbols and expressions."""

import math
from collections.abc import Mapping, Sequence
from typing import Any

import casadi as ca
import numpy as np

from mhe._base.errors import InputError
from mhe.models import graphs


def kind_of(x: Any) -> Any:
    """`ca.SX` or `ca.MX`, whichever the states use."""
    first = x[0] if isinstance(x, list | tuple) and x else x
    if not isinstance(first, ca.SX | ca.MX):
        raise InputError(f"x: expected CasADi symbols (SX or MX), in a list or as one vector, got {x!r:.80}")
    return type(first)


def column(argument: str, value: Any, kind: Any) -> Any:
    """Expressions or numbers, in a list or a vector, as one dense column of `kind`."""
    if value is None:
        return kind(0, 1)
    parts = []
    for item in value if isinstance(value, list | tuple | np.ndarray) else [value]:
        if isinstance(item, ca.SX | ca.MX) and not isinstance(item, kind):
            raise InputError(f"{argument}: got {type(item).__name__} where x is {kind.__name__}; use one kind only")
        try:
            part = item if isinstance(item, kind) else kind(ca.DM(item))
        except (NotImplementedError, RuntimeError, TypeError) as error:
            raise InputError(f"{argument}: expected CasADi expressions or numbers, got {item!r:.80}") from error
        if min(part.shape) > 1:
            raise InputError(f"{argument}: expected scalars or vectors, got a matrix of shape {part.shape}")
        parts.append(ca.vec(part))
    return ca.densify(ca.vertcat(kind(0, 1), *parts))


def variables(argument: str, value: Any, kind: Any) -> tuple[Any, tuple[str, ...]]:
    """A column of pure symbols, and a name for each entry."""
    symbols = column(argument, value, kind)
    if not symbols.numel():
        return kind.sym(argument, 0), ()
    if not symbols.is_valid_input():
        raise InputError(f"{argument}: expected pure symbols made by {kind.__name__}.sym, got {symbols!s:.80}")
    names: list[str] = []
    for part in ca.vertsplit(symbols) if kind is ca.SX else symbols.primitives():
        names += [part.name()] if part.numel() == 1 else [f"{part.name()}_{i}" for i in range(part.numel())]
    return symbols, tuple(names)


def outputs(argument: str, y: Any, kind: Any) -> tuple[Any, tuple[str, ...]]:
    """The output expressions as a column, and their names: a dict's keys, or y_0, y_1, ..."""
    if not isinstance(y, Mapping):
        stacked = column(argument, y, kind)
        return stacked, tuple(f"y_{i}" for i in range(stacked.numel()))
    parts, names = [], []
    for name, expression in y.items():
        if not isinstance(name, str) or not name:
            raise InputError(f"{argument}: expected text as the name of each output, got {name!r}")
        parts.append(column(f"{argument}[{name!r}]", expression, kind))
        size = parts[-1].numel()
        names += [name] if size == 1 else [f"{name}_{i}" for i in range(size)]
    return column(argument, parts, kind), tuple(names)


def entry_names(name: str, shape: Sequence[int]) -> list[str]:
    """`name` for a scalar, name_0, name_1, ... for a vector, and name_ROW_COLUMN, column by column, for a matrix."""
    size = math.prod(shape)
    if size == max(shape, default=1) or not size:
        return [name] if size == 1 else [f"{name}_{i}" for i in range(size)]
    return ["_".join(map(str, (name, *reversed(place)))) for place in np.ndindex(*reversed(shape))]


def function(argument: str, symbols: Sequence[Any], expressions: Sequence[Any]) -> ca.Function:
    """A function of (x, z, u, p), in scalar operations where its parts allow. Free symbols and NaN are refused."""
    built = ca.Function("model", list(symbols), list(expressions), {"allow_free": True})
    if built.has_free():
        raise InputError(
            f"{argument}: free symbols {', '.join(built.get_free())}; list each one in the model's x, z, u, p or t"
        )
    # Some matrix operations have no scalar form. The graph gives the same values, more slowly.
    built = graphs.scalar_form(built) or built
    if graphs.holds_nan(built):
        count, spoilt = built.nnz_out(), graphs.spoilt_outputs(built)
        place = f"expression {spoilt[0] + 1} of {count}" if spoilt and count > 1 else "an expression"
        raise InputError(
            f"{argument}: {place} holds NaN. A symbol silently becomes NaN in `math.exp` and the rest of `math`, in "
            "`float`, and when it is stored in an array of floats; use `casadi.exp` and the like, and lists. "
            "Otherwise one of the model's numbers is NaN"
        )
    return built
