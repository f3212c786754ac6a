"""IPOPT on the full-space program: the reference that the fast solvers are checked against."""

from collections.abc import Mapping
from dataclasses import dataclass, field
from math import ceil, inf
from typing import Any

import casadi as ca
import numpy as np

from mhe._base import checks, signals
from mhe._base.checks import Array
from mhe._base.errors import InputError
from mhe._base.noise import is_diagonal, root
from mhe._base.results import Outcome
from mhe.models.batch import Batch
from mhe.models.implicit import ImplicitMap
from mhe.solvers.interior import better_inside
from mhe.solvers.kernel import Kernel
from mhe.solvers.program import Program, pack, unpack

# A program takes up to seconds to build and megabytes to keep; a run seldom needs more lengths than this.
KEPT_PROGRAMS = 6
# Up to this horizon a program is built for the full window at once. Longer ones climb a ladder with this ratio.
LONGEST_AT_ONCE, LADDER = 200, 1.4


@dataclass(frozen=True)
class IPOPT:
    """An interior-point solve with exact second derivatives. `options` go to IPOPT by its own names.

    Bounds are not relaxed, so the model is never evaluated beyond them at a sample.
    """

    tolerance: float = 1e-9
    max_iterations: int = 300
    options: Mapping[str, Any] = field(default_factory=dict)

    def __post_init__(self) -> None:
        checks.scalar("IPOPT: tolerance", self.tolerance, above=0)
        checks.whole("IPOPT: max_iterations", self.max_iterations)
        if self.options:
            x = ca.SX.sym("x")
            try:
                ca.nlpsol("check", "ipopt", {"x": x, "f": x**2}, self._options())
            except RuntimeError as error:
                raise InputError(f"IPOPT: options were refused: {str(error).splitlines()[-1]}") from error

    def solve(self, kernel: Kernel) -> Outcome:
        outcome = self._converge(kernel)
        if outcome.ok and not kernel.problem.linear and kernel.adopt():
            return better_inside(kernel, outcome, self._converge)
        return outcome

    # IPOPT would take Ctrl-C for a failure of the model, and CasADi's conversions would drop it.
    @signals.deferred()
    def _converge(self, kernel: Kernel) -> Outcome:
        w = kernel.window
        if kernel.problem.robust and kernel.robust_step(0, 1e-3, 20) < inf:
            # A loss that is not convex has a second minimum, which rejects every reading.
            kernel.accept()
            if not kernel.linearise():
                return Outcome(False, kernel.reason)
        kernel.accepted = False
        steps = np.maximum(w.steps[:-1], 1).astype(int)
        nodes = np.concatenate([[0], np.cumsum(steps)])
        dense = not all(map(is_diagonal, w.noise[:-1])) or not is_diagonal(kernel.problem.system.Q)
        system, crossed = kernel.problem.system, w.explicit[:-1][w.dt[:-1] > 0]
        # Where only some intervals are explicit, as many implicit elements do at least as well.
        explicit = bool(system.stepping.rates and crossed.size and crossed.all())
        program = self._program(kernel, int(nodes[-1]), dense, explicit)
        data = _data(kernel, nodes, program, dense)
        limits = _limits(kernel, program, nodes, data)
        solution = program.solver(x0=0, p=pack(program.data, data), **limits)
        statistics = program.solver.stats()
        iterations = statistics.get("iter_count", 0)
        if not statistics["success"]:
            return Outcome(False, f"IPOPT ended with {statistics['return_status']}", iterations)
        moves = unpack(program.variables, solution["x"].full().ravel())
        x, z = ((data[f"{name}_guess"] + data[f"{name}_scale"] * moves[name])[nodes] for name in "xz")
        w.set_path(x, z=z)
        return Outcome(iterations=iterations)

    def _options(self) -> dict[str, Any]:
        own = {"print_level": 0, "sb": "yes", "tol": self.tolerance, "max_iter": self.max_iterations}
        own |= {"bound_relax_factor": 0, "mu_init": 1e-3, "acceptable_tol": 1e-6, "acceptable_iter": 5}
        return {
            "print_time": False,
            "show_eval_warnings": False,
            "calc_lam_p": False,
            "ipopt": own | dict(self.options),
        }

    def _program(self, kernel: Kernel, elements: int, dense: bool, explicit: bool) -> Program:
        """The program for this window. Lengths come from a coarse ladder, so that few are ever built."""
        length = max(int(kernel.window.length), 1) if kernel.window.length <= LONGEST_AT_ONCE else 16
        while length < elements:
            length = ceil(LADDER * length)
        components = len(kernel.window.mixture.weights) if kernel.window.mixture else 0
        programs = kernel.cache.setdefault("programs", {})
        # Independent readings keep the derivatives sparse.
        correlated = not is_diagonal(kernel.problem.system.R) or bool(np.tril(kernel.window.whiten, -1).any())
        form = explicit, length, dense, correlated, components
        key = repr(self), form
        programs[key] = programs.pop(key, None) or Program(kernel.problem, *form, self._options())
        if len(programs) > KEPT_PROGRAMS:
            del programs[next(iter(programs))]
        return programs[key]


def _data(kernel: Kernel, nodes: Any, program: Program, dense: bool) -> dict[str, Any]:
    """The program's data. Spare elements repeat the last node, so that the model is finite there too."""
    w, sweep, system, count = kernel.window, kernel.window.sweep, kernel.problem.system, kernel.window.count
    n, ny, used, length, step = system.n, system.ny, nodes[-1], program.variables["v"][0], program.step
    owner = np.searchsorted(nodes, np.arange(length + 1), side="right") - 1
    x, z, u, held = w.x[owner], w.z[owner], w.u[owner], w.held[owner[:-1]]
    held[used:] = w.held[count - 2] if count > 1 else np.where(w.u[0] == 0, 1.0, w.u[0])
    h = np.zeros(length)
    h[:used] = (w.dt[:-1] / np.diff(nodes))[owner[:used]]
    if system.drive.clock >= 0:
        held[:used, system.drive.clock] += (np.arange(used) - nodes[owner[:used]]) * h[:used]
    fresh = np.full((length, n), np.nan)
    fresh[nodes[1:] - 1] = w.fresh[1:]
    fresh[nodes[1:][w.dt[:-1] > 0] - 1, system.noises] = 0
    v = _inner_guess(kernel, nodes, x, z, held, h)[:, : step.nv]
    y, whiten = np.zeros((length + 1, ny)), np.zeros((length + 1, ny * ny))
    y[nodes], whiten[nodes] = np.nan_to_num(w.y), w.whiten.reshape(count, -1)
    roots = np.zeros((length, n * n if dense else n))
    for end, noise in zip(nodes[1:], w.noise, strict=False):
        roots[end - 1] = root(noise).ravel() if dense else np.sqrt(noise.diagonal())
    kernel.factor()
    spread = np.nan_to_num(np.sqrt(np.abs(sweep.cov[-1].diagonal())), nan=inf)
    scale = np.clip(spread, 1e-4 * system.typical, system.typical)
    force = np.zeros_like(x)
    force[nodes] = w.force * scale
    z_scale = np.abs(w.z).max(axis=0)
    z_scale = 0.01 * np.where(z_scale > 0, z_scale, 1)
    v_scale = np.concatenate([scale, z_scale])[step.like]
    data = {
        **{"x_guess": x, "z_guess": z, "v_guess": v, "x_scale": scale, "z_scale": z_scale, "v_scale": v_scale},
        **{"u": u, "y": y, "whiten": whiten, "held": held, "h": h[:, None], "moving": h[:, None] > 0, "root": roots},
        "inner_scale": _row_sizes(step, [v[0], x[0], held[0], system.p, h[:1]], v_scale, scale),
        "alg_scale": _row_sizes(system.node, [z[0], x[0], u[0], system.p, [0]], z_scale, scale),
        "g_scale": _positive((np.abs(sweep.C[:, ny:]) @ scale).max(axis=0)),
        "link_scale": scale,
        "kept": np.isnan(fresh),
        "fresh": np.nan_to_num(fresh),
        "force": force,
    }
    if mixture := kernel.window.mixture:
        spreads = mixture.whiteners.reshape(len(mixture.means), -1)
        return data | {"mean": mixture.means, "spread": spreads, "height": mixture.heights[:, None]}
    factor = root(w.prior.cov)
    return data | {
        "mean": w.prior.mean,
        "spread": factor.ravel(),
        "prior_scale": scale + 1e-3 * np.abs(factor).max(axis=1),
    }


def _inner_guess(kernel: Kernel, nodes: Any, x: Array, z: Array, held: Array, h: Array) -> Array:
    """Integrate through each interval an element at a time. Fills the inner rows of x, and returns every v."""
    system, used = kernel.problem.system, nodes[-1]
    v = np.hstack([np.zeros_like(x), z])[:-1, system.step.like].copy(order="C")
    ends, steps = np.empty_like(x), -np.ones(len(h))
    run = system.step_flow.bind(Batch(x, held, v, ends, None, h, z, steps, 0 * steps, np.zeros_like(x)))
    samples = set(nodes.tolist())
    for j in range(used):
        if run(j, j + 1) and j + 1 not in samples:
            x[j + 1, : system.nx] = ends[j, : system.nx]
    return v


def _row_sizes(implicit: ImplicitMap, point: list[Any], v_scale: Array, x_scale: Array) -> Array:
    """How much each equation changes when the variables move by their scales."""
    if not implicit.nv:
        return np.zeros(0)
    values = np.abs(implicit.slopes(np.concatenate(point)).full().ravel())
    sizes = np.zeros(implicit.nv)
    for pattern, scale in zip(implicit.patterns, (v_scale, x_scale), strict=False):
        rows = np.repeat(np.arange(implicit.nv), np.diff(pattern.indptr))
        np.fmax.at(sizes, rows, values[pattern.data] * scale[pattern.indices])
    return _positive(sizes)


def _positive(sizes: Array) -> Array:
    return np.where(np.isfinite(sizes) & (sizes > 0), sizes, 1)


def _limits(kernel: Kernel, program: Program, nodes: Any, data: dict[str, Any]) -> dict[str, Array]:
    """Variables that are not in use are fixed, and equations that are not in use are left free."""
    w, n, used = kernel.window, kernel.problem.system.n, nodes[-1]
    length = len(data["h"])
    sample, joint = np.isin(np.arange(length + 1), nodes)[:, None], (np.arange(length + 1) <= used)[:, None]
    element, moving = joint[1:], data["moving"]
    noisy = (data["root"].reshape(length, -1, n) != 0).any(axis=1)
    free = {
        "x": joint,
        "z": sample,
        "v": moving,
        "w": noisy,
        "s": sample & (kernel.problem.softness[n:] > 0),
        "e": True,
    }
    imposed = {"inner": moving, "link": element, "alg": sample, "g": False, "prior": True}
    limits: dict[str, Array] = {}
    for side, far, given in (("l", -inf, w.lower), ("u", inf, w.upper)):
        variables = {name: np.where(mask, far, 0) for name, mask in free.items()}
        equations = {name: np.where(mask, 0, far) for name, mask in imposed.items()}
        variables["x"] = np.repeat(variables["x"], n, axis=1)
        variables["x"][nodes] = (given[:, :n] - w.x) / data["x_scale"]
        equations["g"] = np.full(program.equations["g"], far)
        equations["g"][nodes] = given[:, n:] / data["g_scale"]
        limits |= {f"{side}bx": pack(program.variables, variables), f"{side}bg": pack(program.equations, equations)}
    return limits
