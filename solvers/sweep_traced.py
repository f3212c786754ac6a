"""The methods of a `Sweep` as single interpreted calls, for a small model's full window without a C compiler."""

from collections.abc import Callable
from functools import cache, reduce
from typing import Any

import casadi as ca
import numpy as np

from mhe.checks import Array
from mhe.models.trace import Trace
from mhe.problem import Problem
from mhe.solvers.sweep import AT_BOUND, LOST, VIOLATED, Sweep
from mhe.window import Window

# In multiplications a sweep. Beyond it, NumPy's products beat the interpreter.
LARGEST_TRACED = 25_000


class TracedSweep(Sweep):
    """A window of `full` nodes takes the traces, each built on first use. Any other takes the NumPy methods."""

    def __init__(self, problem: Problem, window: Window, mailbox: dict[str, Array], full: int) -> None:
        super().__init__(problem, window, mailbox)
        self._full, self._times = full, np.zeros(2)

        @cache
        def traced(name: str, *arguments: int) -> Callable[[], int]:
            trace = Trace()
            return trace.compile(getattr(self, f"_trace_{name}")(trace, *arguments))

        self._traced = traced

    def open(self, count: int, dt: float, t: float) -> None:
        if count + 1 == self._full:
            self._times[0], self._times[1] = dt, t
            self._traced("open")()
        else:
            super().open(count, dt, t)

    def receive(self, count: int) -> None:
        self._traced("receive")() if count == self._full else super().receive(count)

    def extend(self, count: int) -> None:
        self._traced("extend")() if count == self._full else super().extend(count)

    def expect(self, count: int) -> None:
        self._traced("expect")() if count == self._full else super().expect(count)

    def factor(self, first: int, count: int) -> None:
        if count == self._full and first in (0, count - 1):
            self._traced("factor", first)()
        else:
            super().factor(first, count)

    def solve(self, count: int) -> int:
        return self._traced("solve")() if count == self._full else super().solve(count)

    def accept(self, count: int) -> None:
        self._traced("accept")() if count == self._full else super().accept(count)

    def publish(self, count: int, bound: bool) -> int:
        return self._traced("publish", bound)() if count == self._full else super().publish(count, bound)

    def carry(self) -> int:
        return self._traced("carry")() and super().carry()

    def _limits(self, trace: Trace, k: int) -> tuple[Any, Any]:
        return trace.read(self.window.lower[k, : self.n]), trace.read(self.window.upper[k, : self.n])

    def _trace_open(self, trace: Trace) -> Any:
        w, read, k, system = self.window, trace.read, self._full - 2, self.problem.system
        (dt, t), held = ca.vertsplit(read(self._times)), read(self.mailbox["held"])
        new = read(w.blank)
        for name, value in (("t", t), ("z", read(w.z[k])), ("u", held)):
            new[w.columns[name]] = value
        trace.write(w.table[k + 1], new)
        for view, value in ((w.dt[k : k + 1], dt), (w.steps[k : k + 1], 0), (w.held[k], held)):
            trace.write(view, value)
        trace.write(w.noise[k], read(system.Q) * (dt / system.dt))
        return 0

    def _trace_receive(self, trace: Trace) -> Any:
        w, read, k = self.window, trace.read, self._full - 1
        trace.write(w.y[k], read(self.mailbox["y"]))
        trace.write(w.whiten[k], read(self.problem.whiten))
        trace.write(self.mailbox["innovation"], read(self.mailbox["y"]) - read(w.expected[k]))
        trace.write(self.start[: k + 1], read(w.x[: k + 1]))
        return 0

    def _trace_extend(self, trace: Trace) -> Any:
        w, k = self.window, self._full - 1
        lower, upper = self._limits(trace, k)
        for target in (w.x[k], w.filtered[k]):
            trace.write(target, ca.fmin(ca.fmax(trace.read(self.F[k - 1]), lower), upper))
        trace.write(w.bound[k : k + 1], trace.read(w.bound[k - 1 : k]))
        return 0

    def _trace_expect(self, trace: Trace) -> Any:
        k, C = self._full - 1, trace.read(self.C[self._full - 1, : self.ny])
        trace.write(self.window.expected[k], trace.read(self.E[k, : self.ny]))
        spread = C @ trace.read(self.predicted[k]) @ C.T + trace.read(self.problem.system.R)
        trace.write(self.mailbox["innovation_cov"], spread)
        return 0

    def _trace_factor(self, trace: Trace, first: int) -> Any:
        w, read, ny = self.window, trace.read, self.ny
        correct, propagate = _correction(self.n, ny), _propagation(self.n)
        ahead = read(self.ahead[first]) if first else read(w.mean) - read(self.point[0])
        P = read(self.predicted[first] if first else w.cov)
        for k in range(first, self._full):
            views = self.C[k, :ny], self.E[k, :ny], w.y[k], w.whiten[k], w.weight[k]
            results = ahead, P, *correct(ahead, P, *map(read, views))
            targets = self.ahead, self.predicted, self.shift, self.cov, self.rows, self.gains, self.errors
            for target, result in zip(targets, results, strict=True):
                trace.write(target[k], result)
            if k + 1 < self._full:
                A = read(self.A[k])
                ahead = read(self.F[k]) - read(self.point[k + 1]) + A @ results[2]
                P = propagate(A, results[3], read(w.noise[k]))
        return 0

    def _trace_solve(self, trace: Trace) -> Any:
        w, read, n, ny = self.window, trace.read, self.n, self.ny
        spread = ca.sqrt(ca.fabs(ca.diag(read(self.cov[self._full - 1]))))
        spread = ca.fmin(spread, ca.DM(self.problem.system.typical)) + ca.DM(self.floor)
        pull, steps, excess = ca.SX(n, 1), [], []
        for k in reversed(range(self._full)):
            move = read(self.shift[k]) + read(self.cov[k]) @ pull
            trial, x = read(self.point[k]) + move, read(w.x[k])
            costate = pull + read(self.rows[k]).T @ (read(self.errors[k]) - read(self.gains[k]) @ pull)
            trace.write(self.trial[k], trial)
            trace.write(self.costate[k], costate)
            pull = read(self.A[k - 1]).T @ costate
            values = ca.vertcat(trial, read(self.E[k, ny:]) + read(self.C[k, ny:]) @ move)
            steps.append(ca.fabs(trial - x))
            excess.append(ca.fmax(read(w.lower[k]) - values, values - read(w.upper[k])))
        scale = spread + 1e-8 * ca.fabs(read(w.x[self._full - 1]))
        trace.write(self.size, ca.mmax(reduce(ca.fmax, steps) / scale))
        violated = ca.mmax(reduce(ca.fmax, excess) - ca.DM(np.append(self.slack, np.zeros(self.problem.ng)))) > 0
        return ca.if_else(ca.sum1(sum(steps) / scale) < 1e100, VIOLATED * violated, LOST)

    def _trace_accept(self, trace: Trace) -> Any:
        for k in range(self._full):
            lower, upper = self._limits(trace, k)
            trace.write(self.window.x[k], ca.fmin(ca.fmax(trace.read(self.trial[k]), lower), upper))
            trace.write(self.window.costate[k], trace.read(self.costate[k]))
        return 0

    def _trace_publish(self, trace: Trace, bound: bool) -> Any:
        w, k = self.window, self._full - 1
        x, (lower, upper) = trace.read(w.x[k]), self._limits(trace, k)
        trace.write(self.mailbox["mean"], x)
        trace.write(self.mailbox["cov"], trace.read(self.cov[k]))
        trace.write(w.filtered[k], x)
        trace.write(w.bound[k : k + 1], float(bound))
        near = ca.fmin(x - lower, upper - x) <= ca.DM(self.floor)
        trace.write(self.near, near)
        return AT_BOUND * ca.mmax(near)

    def _trace_carry(self, trace: Trace) -> Any:
        """Only the case in which no limit matters; any other returns −1, and writes nothing."""
        w, read, (lower, upper) = self.window, trace.read, self._limits(trace, 0)
        linear = read(self.point[0]) + read(self.shift[0])
        trace.write(w.mean, read(self.F[0]) + read(self.A[0]) @ read(self.shift[0]))
        trace.write(w.cov, read(self.predicted[1]))
        return -ca.logic_or(read(w.bound[:1]), ca.mmax(ca.fmax(lower - linear, linear - upper)) > 0)


@cache
def _correction(n: int, ny: int) -> ca.Function:
    """`algebra.correct`, from a node's raw data."""
    shapes = (n, 1), (n, n), (ny, n), (ny, 1), (ny, 1), (ny, ny), (ny, 1)
    ahead, P, C, h, y, whiten, weight = arguments = [ca.SX.sym("a", *shape) for shape in shapes]
    T = ca.diag(ca.sqrt(weight)) @ ca.tril(whiten)
    c = T @ C
    cP, r = c @ P, T @ ca.if_else(ca.fabs(y) < np.inf, y - h, 0) - c @ ahead
    inverse = ca.inv(ca.chol(_mirrored(cP @ c.T + ca.SX.eye(ny))).T)
    gains, errors = inverse @ cP, inverse @ r
    K, cov = gains.T @ inverse, _mirrored(P - gains.T @ gains)
    cov = _mirrored(cov - (cov @ c.T - K) @ K.T)
    results = [ahead + gains.T @ errors, cov, inverse @ c, gains, errors]
    return ca.Function("correct", arguments, results, {"cse": True})


@cache
def _propagation(n: int) -> ca.Function:
    A, P, Q = arguments = [ca.SX.sym("a", n, n) for _ in range(3)]
    return ca.Function("propagate", arguments, [_mirrored(A @ P @ A.T + Q)])


def _mirrored(matrix: Any) -> Any:
    """The lower triangle on both sides, so that the upper one is never computed."""
    return ca.tril2symm(ca.tril(matrix))
