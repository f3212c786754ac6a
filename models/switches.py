"""Integrate across the jumps that `if_else`, `sign` and comparisons put in a rate.

A switch's time moves with the state and the parameters, and the derivative of the step must include that. So an
element is cut in two where the first switch is reached, and the place of the cut is one more of its unknowns. Each part
keeps its switches fixed, and is smooth. Where both sides lead to the switch, as in dry friction, the state slides along
it (Filippov's solution).
"""

from dataclasses import dataclass
from typing import Any

import casadi as ca
import numpy as np

from mhe._base.checks import Array
from mhe.models import graphs, roots
from mhe.models.discretization import Discretization, Element

_COMPARISONS = (ca.OP_LT, ca.OP_LE, ca.OP_SIGN)
# Each switch costs one more evaluation of the rates at every stage. A model with more is left to step doubling.
MOST_SWITCHES = 12
# Rates on the two sides that differ by less than this share make a kink, across which nothing jumps.
CONTINUOUS = 1e-6
# A state within this share of a switch's scale is on it.
ON_SWITCH = 1e-9


@dataclass(frozen=True)
class Switches:
    """`levels(x, z, u, p)` is positive where each switch is on; `dynamics(x, z, u, p, on)` takes `on` from 0 to 1.

    `speeds(x, z, u, p, on, dx/dt)` is the levels' rate of change. Both are in units of how much a level changes when
    the variables change by their magnitudes. `algebraic` says whether any depends on z.
    """

    levels: ca.Function
    speeds: ca.Function
    dynamics: ca.Function
    algebraic: bool


def find(dynamics: ca.Function, sample: list[Array], typical: Array) -> Switches | None:
    """The switches on x and z at which the rates jump. `sample` is a typical (x, z, u, p), and `typical` is over x."""
    if (scalar := graphs.scalar_form(dynamics, _COMPARISONS)) is None:
        return None
    # Any point near the sample serves; irregular ones keep a jump or a level from vanishing by chance.
    rng = np.random.default_rng(0)
    points = [
        [part + (0.1 * np.abs(part) + 0.01) * rng.uniform(0.5, 1, len(part)) for part in sample] for _ in range(3)
    ]
    scalar = roots.with_finite_slopes(_continued(scalar, points), sample, typical)
    x, z, _, _ = symbols = scalar.sx_in()
    outputs, both, typical = ca.vertcat(*scalar(*symbols)), ca.vertcat(x, z), np.append(typical, points[0][1])
    nodes = graphs.nodes(outputs)
    comparisons = [node for node in nodes if node.op() in _COMPARISONS and ca.depends_on(_level(node), both)]
    groups = [
        group
        for group in _surfaces(comparisons, symbols, points)
        if _jumps(group, _rewritten(outputs, nodes, [group], on := ca.SX.sym("on")), symbols, on, points, typical)
    ]
    if not 0 < len(groups) <= MOST_SWITCHES:
        return None
    on, levels = ca.SX.sym("on", len(groups)), ca.vertcat(*(_level(group[0][0]) for group in groups))
    rate, alg = ca.vertsplit(_rewritten(outputs, nodes, groups, on), [0, x.numel(), outputs.numel()])
    slopes = ca.Function("slopes", symbols, [ca.jacobian(levels, both)])(*points[0]).full()
    scales, algebraic = np.abs(slopes) @ np.abs(typical), bool(z.numel() and ca.depends_on(levels, z))
    levels, direction = levels / np.where(scales > 0, scales, 1), ca.SX.sym("direction", x.numel())
    following = -ca.solve(ca.jacobian(alg, z), ca.jtimes(alg, x, direction)) if algebraic else 0 * z
    speeds = ca.jtimes(levels, both, ca.vertcat(direction, following))
    return Switches(
        ca.Function("levels", symbols, [levels]),
        ca.Function("speeds", [*symbols, on, direction], [speeds]),
        ca.Function("switched", [*symbols, on], [rate, alg]),
        algebraic,
    )


def element(
    scheme: Discretization, switches: Switches, arguments: Any, x: Any, nz: int, h: Any, unit: float
) -> Element:
    """`scheme`'s element, cut at the first switch. `arguments(x, z)` gives the model's (x, z, u, p).

    The last unknown is the share of the element that lies after the cut, times `unit`, the first state's magnitude.
    """
    kind, count = type(x), switches.levels.numel_out(0)
    # Levels that depend on z need it at both ends of the first part.
    z_start, z_cut = (kind.sym("z", nz) if switches.algebraic else kind(nz, 1) for _ in range(2))
    cut = kind.sym("cut")
    before, after = switches.levels(*arguments(x, z_start)) > 0, cut / unit
    side = 2 * before - 1

    def fixed(state: Any, z: Any) -> tuple[Any, Any]:
        return switches.dynamics(*arguments(state, z), before)

    first = scheme.element(fixed, x, nz, h * (1 - after))
    distances = side * switches.levels(*arguments(first.end, z_cut))
    nearest = ca.mmin(distances)
    reached = distances <= ca.fmax(nearest, 0) + ON_SWITCH

    def rates(state: Any, z: Any) -> tuple[Any, Any]:
        def approach(on: Any) -> Any:
            rate = switches.dynamics(*arguments(state, z), on)[0]
            return -side * switches.speeds(*arguments(state, z), on, rate)

        towards, shares = ca.fmax(approach(before), 0), []
        for i in range(count):
            back = ca.fmax(-approach(before - ca.DM(np.eye(count)[i]) * side)[i], 0)
            shares.append(ca.if_else(back > 0, towards[i] / (towards[i] + back), 1))
        return switches.dynamics(*arguments(state, z), before - side * reached * ca.vertcat(*shares))

    second = scheme.element(rates, first.end, nz, h * after)
    # Either no switch is reached and there is no second part, or the cut lies on the nearest. Its small weight keeps
    # Newton's method on that second equation until the cut has left the element.
    residual = ca.if_else(after <= 1e-3 * nearest, after, nearest)
    parts = [part for part in (first, second) if part.unknowns is not None]
    for state, z in ((x, z_start), (first.end, z_cut)) if switches.algebraic else ():
        parts.append(Element(state, z, fixed(state, z)[1], range(x.numel(), x.numel() + nz)))
    unknowns, residuals = ([getattr(part, name) for part in parts] for name in ("unknowns", "residual"))
    like = [i for part in parts for i in part.like]
    return Element(second.end, ca.vertcat(*unknowns, cut), ca.vertcat(*residuals, residual), [*like, 0])


def _continued(scalar: ca.Function, points: list[Any]) -> ca.Function:
    """Each root that starts at a switch goes on as zero beyond it, where the first part of an element may reach."""
    symbols = scalar.sx_in()
    results = scalar.call(symbols)
    nodes = graphs.nodes(outputs := ca.vertcat(*results))
    comparisons = [node for node in nodes if node.op() in _COMPARISONS]
    signs = [ca.sign(node.dep(0)) for node in nodes if roots.is_root(node) and not node.dep(0).is_constant()]
    groups = [[node for node, _ in group] for group in _surfaces(comparisons + signs, symbols, points)]
    added = {node.element_hash() for node in signs}
    switched = [node for group in groups if group[0].element_hash() not in added for node in group]
    starts = {node.dep(0).element_hash() for node in switched if node.element_hash() in added}

    def replacement(node: Any, parts: list[Any]) -> Any:
        if not (roots.is_root(node) and node.dep(0).element_hash() in starts):
            return None
        return ca.fmax(parts[0], 0) ** parts[1] if parts[1:] else ca.sqrt(ca.fmax(parts[0], 0))

    return graphs.function(symbols, graphs.rebuilt(outputs, nodes, replacement), results) if starts else scalar


def _level(comparison: Any) -> Any:
    return comparison.dep(0) if comparison.op() == ca.OP_SIGN else comparison.dep(1) - comparison.dep(0)


def _surfaces(comparisons: list[Any], symbols: list[Any], points: list[Any]) -> list[list[tuple[Any, bool]]]:
    """Comparisons grouped by their surface, each with whether it is on where the group's first is."""
    evaluate = ca.Function("levels", symbols, [ca.vertcat(ca.SX(0, 1), *map(_level, comparisons))])
    values = np.hstack([evaluate(*point).full() for point in points])
    groups: dict[int, list[tuple[Any, bool]]] = {}
    with np.errstate(all="ignore"):
        for i, comparison in enumerate(comparisons):
            first = next(
                (j for j in groups if np.allclose(values[i] / values[j], values[i, 0] / values[j, 0], 1e-9, 0)), i
            )
            groups.setdefault(first, []).append((comparison, bool(values[i, 0] * values[first, 0] >= 0)))
    return list(groups.values())


def _rewritten(outputs: Any, nodes: list[Any], groups: list[Any], on: Any) -> Any:
    """The outputs with each group's comparisons replaced by its entry of `on`, in which the logic is then linear."""
    shares = {
        comparison.element_hash(): on[i] if same else 1 - on[i]
        for i, group in enumerate(groups)
        for comparison, same in group
    }
    logical = set()

    def replacement(node: Any, parts: list[Any]) -> Any:
        key, op = node.element_hash(), node.op()
        involved = [operand.element_hash() in logical for operand in graphs.operands(node)]
        if key in shares and op == ca.OP_SIGN:
            return 2 * shares[key] - 1
        if op == ca.OP_IF_ELSE_ZERO and involved[0]:
            return ca.SX.binary(op, parts[0], parts[0] * parts[1])  # a branch that is not in use may be NaN
        if key not in shares and not (op in (ca.OP_NOT, ca.OP_AND, ca.OP_OR) and any(involved)):
            return None
        logical.add(key)
        a, b = parts[0], parts[-1]
        return shares[key] if key in shares else {ca.OP_NOT: 1 - a, ca.OP_AND: a * b, ca.OP_OR: a + b - a * b}[op]

    return graphs.rebuilt(outputs, nodes, replacement)


def _jumps(group: Any, outputs: Any, symbols: list[Any], on: Any, points: list[Any], typical: Array) -> bool:
    """Whether the rates differ between the two sides of a surface, and each side's are finite a little beyond it."""
    level, both = _level(group[0][0]), ca.vertcat(*symbols[:2])
    surface, sides = (
        ca.Function("level", [both, *symbols[2:]], [level, ca.gradient(level, both)]),
        ca.Function("f", [both, *symbols[2:], on], [outputs]),
    )
    jumps = False
    with np.errstate(all="ignore"):
        for point in points:
            state, rest = np.concatenate(point[:2]), point[2:]
            for _ in range(20):  # Newton's method, onto the surface
                value, slope = (part.full().ravel() for part in surface(state, *rest))
                across = slope * typical**2 / np.linalg.norm(slope * typical)
                state = state - value * across / (slope @ across)
            if np.isnan(state).any():
                continue
            near = np.array(
                [[sides(state + step * across, *rest, s).full() for s in (0, 1)] for step in (-1e-6, 0, 1e-6)]
            )
            if not np.isfinite(near).all():
                return False
            (off, at), change = near[1], np.ptp(near, axis=(0, 1))
            jumps |= bool((np.abs(at - off) > CONTINUOUS * (np.abs(at) + np.abs(off) + change)).any())
    return jumps
