"""Walk and rebuild scalar CasADi expressions."""

from collections.abc import Callable, Collection
from itertools import accumulate
from typing import Any

import casadi as ca
import numpy as np

_KINKS = {
    ca.OP_FMIN,
    ca.OP_FMAX,
    ca.OP_FABS,
    ca.OP_IF_ELSE_ZERO,
    ca.OP_SIGN,
    ca.OP_LT,
    ca.OP_LE,
    ca.OP_MMIN,
    ca.OP_MMAX,
}


def scalar_form(function: ca.Function, *kinds: Collection[int]) -> ca.Function | None:
    """`function` in scalars, if it has that form and holds an operation of each of the `kinds`."""
    try:
        scalar = function if function.is_a("SXFunction") else function.expand()
    except RuntimeError:  # an embedded integrator or solver has no scalar form
        return None
    used = set(map(scalar.instruction_id, range(scalar.n_instructions()))) if kinds else set()
    return scalar if all(used.intersection(kind) for kind in kinds) else None


def has_kinks(function: ca.Function) -> bool:
    """Whether it holds an operation whose slope can jump, or a linear table."""
    parts = [function, *function.find_functions()]
    graphs = [part for part in parts if part.is_a("SXFunction") or part.is_a("MXFunction")]
    used = {part.instruction_id(k) for part in graphs for k in range(part.n_instructions())}
    return bool(used & _KINKS) or any(part.class_name() == "LinearInterpolant" for part in parts)


def holds_nan(function: ca.Function) -> bool:
    """Whether it or a function within it computes with the constant NaN."""
    parts = [function, *function.find_functions()]
    return any(_reach_of_nan(part) is not None for part in parts if part.is_a("SXFunction") or part.is_a("MXFunction"))


def spoilt_outputs(function: ca.Function) -> list[int]:
    """The entries of the stacked outputs that a NaN reaches, as far as the scalar operations show."""
    return (_reach_of_nan(function) or []) if function.is_a("SXFunction") else []


def _reach_of_nan(function: ca.Function) -> list[int] | None:
    """None if no NaN is used. A whole branch of `if_else` may be NaN, to mark where a model is not valid."""
    operations = list(map(function.instruction_id, range(function.n_instructions())))
    scalar = function.is_a("SXFunction")
    constants = (k for k, operation in enumerate(operations) if operation == ca.OP_CONST)
    value = function.instruction_constant if scalar else lambda k: ca.evalf(function.instruction_MX(k)).nonzeros()
    sources = {k for k in constants if np.isnan(value(k)).any()}
    if not sources:
        return None
    starts = [0, *accumulate(map(function.nnz_out, range(function.n_out())))]
    bare: set[int] = set()
    spoilt: set[int] = set()
    used, reached = False, []
    for k, operation in enumerate(operations):
        read = set() if operation == ca.OP_INPUT else set(function.instruction_input(k))
        marks = operation == ca.OP_IF_ELSE_ZERO and function.instruction_input(k)[0] not in bare
        spoils = bool(read & spoilt or (read & bare and not marks))
        used, written = used or spoils, function.instruction_output(k)
        if operation == ca.OP_OUTPUT:
            reached += [starts[written[0]] + written[-1]] if spoils else []
        else:
            # The slots of the work vector are used again.
            bare = bare.union(written) if k in sources else bare.difference(written)
            spoilt = spoilt.union(written) if spoils else spoilt.difference(written)
    return sorted(reached) if used else None


def operands(node: Any) -> list[Any]:
    """None for a symbol, a constant, or the result of a nested function, which is left as it is."""
    whole = node.is_leaf() or (hasattr(node, "is_output") and node.is_output())
    return [] if whole else [node.dep(i) for i in range(node.n_dep())]


def nodes(outputs: Any) -> list[Any]:
    """The expression's nodes, each after its operands."""
    order, seen, stack = [], set(), [(ca.SX(node), False) for node in outputs.nonzeros()]
    while stack:
        node, ready = stack.pop()
        if ready:
            order.append(node)
        elif node.element_hash() not in seen:
            seen.add(node.element_hash())
            stack += [(node, True), *((operand, False) for operand in operands(node))]
    return order


def rebuilt(outputs: Any, order: list[Any], replacement: Callable[[Any, list[Any]], Any]) -> Any:
    """The outputs, where `replacement(node, its new operands)` gives a node's new form, or None to keep it."""
    new: dict[int, Any] = {}
    for node in order:
        old = operands(node)
        parts = [new.get(operand.element_hash(), operand) for operand in old]
        result = replacement(node, parts)
        if result is None and any(operand.element_hash() in new for operand in old):
            result = ca.SX.binary(node.op(), *parts) if len(parts) == 2 else ca.SX.unary(node.op(), *parts)
        if result is not None:
            new[node.element_hash()] = result
    return ca.vertcat(*(new.get(entry.element_hash(), entry) for entry in ca.vertsplit(ca.densify(outputs))))


def function(symbols: list[Any], outputs: Any, like: list[Any]) -> ca.Function:
    """A function of the `symbols`, whose stacked `outputs` are split into the sizes of `like`."""
    ends = [0, *accumulate(result.numel() for result in like)]
    return ca.Function("rebuilt", symbols, ca.vertsplit(outputs, ends))
