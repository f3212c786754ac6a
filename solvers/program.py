"""The window problem as a sparse nonlinear program, with every collocation point a variable."""

from typing import Any

import casadi as ca
import numpy as np

from mhe._base.checks import Array
from mhe._window.objective import objective
from mhe._window.problem import Problem
from mhe.models.implicit import ImplicitMap

# Up to this many operations the program is written out in scalars, which builds slower and evaluates faster.
LARGEST_EXPANDED = 30_000


class Program:
    """A chain of `length` elements. Which joints are samples, and how many elements are in use, is data.

    Each variable is guess + scale · δ with δ of order one, and each equation is scaled likewise. `variables`,
    `equations` and `data` map names to shapes, in the order of the program's vectors; arrays have a row a joint.
    """

    def __init__(
        self,
        problem: Problem,
        explicit: bool,
        length: int,
        dense_noise: bool,
        correlated: bool,
        components: int,
        options: dict[str, Any],
    ) -> None:
        system = problem.system
        self.step = step = system.explicit_step if explicit else system.step
        n, nz, ny, nv, ng, joints = system.n, system.nz, system.ny, step.nv, problem.ng, length + 1
        self.variables = {"x": (joints, n), "z": (joints, nz), "v": (length, nv), "w": (length, n), "s": (joints, ng)}
        self.variables["e"] = (1, 0 if components else n)
        self.equations = {"inner": (length, nv), "link": (length, n), "alg": (joints, nz), "g": (joints, ng)}
        self.equations["prior"] = self.variables["e"]
        self.data = {
            **{f"{name}_{part}": self.variables[name] for name in "xzv" for part in ("guess", "scale")},
            **{f"{name}_scale": shape for name, shape in self.equations.items()},
            **{"u": (joints, system.nu), "y": (joints, ny), "whiten": (joints, ny * ny), "held": (length, system.nu)},
            **{
                "force": (joints, n),
                "h": (length, 1),
                "moving": (length, 1),
                "kept": (length, n),
                "fresh": (length, n),
                "root": (length, n * n if dense_noise else n),
            },
            **{"mean": (max(components, 1), n), "spread": (max(components, 1), n * n), "height": (components, 1)},
        }
        unknown, d = _symbols(self.variables)
        known, p = _symbols(self.data)
        x, z, v = (p[f"{name}_guess"] + p[f"{name}_scale"] * d[name] for name in "xzv")
        residuals, alg, g = _node(problem, correlated).map(joints)(x, z, p["u"], p["y"], p["whiten"])
        arguments = x[:, :-1], v, d["w"], p["held"], p["h"], p["moving"], p["kept"], p["fresh"], p["root"]
        inner, reached = _element(problem, step, dense_noise).map(length)(*arguments)
        if components:
            arrival, prior = _mixture_cost(x[:, 0], p["mean"], p["spread"], p["height"]), ca.MX(0, 1)
        else:
            arrival = ca.sumsqr(d["e"]) / 2
            prior = x[:, 0] - p["mean"] - ca.reshape(p["spread"], n, n).T @ d["e"]
        cost = objective(problem.losses, arrival, ca.sumsqr(d["w"]), residuals.T, d["s"], -ca.dot(p["force"], d["x"]))
        slack = ca.repmat(ca.DM(np.sqrt(problem.softness[n:])), 1, joints) * d["s"] if ng else 0
        rows = {"inner": inner, "link": reached - x[:, 1:], "alg": alg, "g": g - slack, "prior": prior}
        scaled = [ca.vec(rows[name] / p[f"{name}_scale"]) for name, shape in self.equations.items() if shape[1]]
        small = system.kind is ca.SX and step.equations.n_instructions() * length < LARGEST_EXPANDED
        program = {"x": unknown, "p": known, "f": cost, "g": ca.densify(ca.vertcat(*scaled))}
        self.solver = ca.nlpsol("window", "ipopt", program, {"expand": small, **options})


def pack(shapes: dict[str, tuple[int, int]], values: dict[str, Any], default: float = 0.0) -> Array:
    """One vector from arrays by name, each broadcast to its shape."""
    return np.concatenate([np.broadcast_to(values.get(name, default), shape).ravel() for name, shape in shapes.items()])


def unpack(shapes: dict[str, tuple[int, int]], vector: Array) -> dict[str, Array]:
    parts = np.split(vector, np.cumsum([rows * width for rows, width in shapes.values()])[:-1])
    return {name: part.reshape(shape) for (name, shape), part in zip(shapes.items(), parts, strict=True)}


def _symbols(shapes: dict[str, tuple[int, int]]) -> tuple[Any, dict[str, Any]]:
    symbols = {name: ca.MX.sym(name, width, rows) for name, (rows, width) in shapes.items()}
    return ca.veccat(*symbols.values()), symbols


def _node(problem: Problem, correlated: bool) -> ca.Function:
    system, ny = problem.system, problem.system.ny
    x, z, u, y, whiten = (system.kind.sym("a", size) for size in (system.n, system.nz, system.nu, ny, ny * ny))
    alg, end = system.node.equations(z, x, u, system.p, 0)
    T = ca.reshape(whiten, ny, ny).T
    residuals = T @ (y - end[:ny]) if correlated else ca.diag(T) * (y - end[:ny])
    return ca.Function("node", [x, z, u, y, whiten], [residuals, alg, end[ny:, 0]])


def _element(problem: Problem, step: ImplicitMap, dense_noise: bool) -> ca.Function:
    system, n = problem.system, problem.system.n
    sizes = n, step.nv, n, system.nu, 1, 1, n, n, n * n if dense_noise else n
    x, v, w, held, h, moving, kept, fresh, root = arguments = [system.kind.sym("a", size) for size in sizes]
    inner, end = step.equations(v, x, held, system.p, h)
    if system.model.discrete:  # its step ignores h, so an interval of length zero needs a switch
        end = moving * end + (1 - moving) * x
    end = kept * end + fresh  # a noise is drawn anew after its interval, and a reset variable has a new mean
    return ca.Function("element", arguments, [inner, end + (ca.reshape(root, n, n).T @ w if dense_noise else root * w)])


def _mixture_cost(x: Any, means: Any, whiteners: Any, heights: Any) -> Any:
    n = x.numel()
    point, mean, whitener = ca.SX.sym("x", n), ca.SX.sym("mean", n), ca.SX.sym("whitener", n * n)
    square = ca.Function("square", [point, mean, whitener], [ca.sumsqr(ca.reshape(whitener, n, n).T @ (point - mean))])
    logs = heights - square.map(heights.numel())(x, means, whiteners) / 2
    top = ca.mmax(logs)
    return -top - ca.log(ca.sum2(ca.exp(logs - top)))
