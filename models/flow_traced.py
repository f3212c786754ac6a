"""The common case of flow_numpy.py as single interpreted calls: a small model, a few rows, and few elements."""

from collections import Counter
from collections.abc import Callable
from functools import cache, reduce
from typing import Any

import casadi as ca
import numpy as np

from mhe.models.batch import ALGEBRAIC_RTOL, MOVED, STATE_RTOL, Batch, Stepping
from mhe.models.flow_numpy import NumpyFlow
from mhe.models.implicit import ImplicitMap
from mhe.models.trace import Trace

MOST_ROWS, MOST_ELEMENTS, LARGEST_TRACE = 64, 8, 300_000
DONE, AGAIN, UNUSUAL = 0, 1, -1
# Newton's error is the square of its last step, so an element may stop at a step of this many tolerances.
LAST_STEP = 100


class TracedFlow:
    """Rows that are evaluated together all get the largest number of elements that any of them needs."""

    def __init__(self, implicit: ImplicitMap, stepping: Stepping) -> None:
        assert implicit.fused is not None
        self._map, self._stepping, self._functions = implicit, stepping, implicit.fused
        self._careful = NumpyFlow(implicit, stepping)

    def bind(self, batch: Batch) -> Callable[[int, int], int]:
        """As `NumpyFlow.bind`."""
        careful, chained, seen = self._careful.bind(batch), self._stepping.chained, Counter[tuple[int, int]]()
        warm = cache(lambda first, last, count: self._warm(batch, first, last, count))
        cold = cache(lambda k, count, iterations: self._cold(batch, k, count, iterations))
        size = 4 * self._functions[1].n_instructions()

        def start(k: int) -> int:
            for count in (1, 2, 4, MOST_ELEMENTS):
                verdicts = (cold(k, count, iterations)() for iterations in (2, 3, 6))
                verdict = next((verdict for verdict in verdicts if verdict != UNUSUAL), UNUSUAL)
                if verdict == DONE:
                    return count
            return 0

        def evaluate(first: int, last: int) -> int:
            if first == last:
                return 0
            if last > MOST_ROWS:
                return careful(first, last)
            if seen[first, last] < 3:  # a growing window passes through each size only briefly
                seen[first, last] += 1
                return careful(first, last)
            count = 1
            if chained:
                steps = batch.steps[first:last].tolist()
                if not steps[-1] and not self._stepping.explicit:
                    steps[-1] = start(last - 1)
                count = int(max(steps))
                if min(steps) < 1 or count > MOST_ELEMENTS or size * count * len(steps) > LARGEST_TRACE:
                    return careful(first, last)
                if self._stepping.longest is not None and min(steps) != count:
                    return careful(first, last)
            run = warm(first, last, count)
            for _ in range(4):
                verdict = run()
                if verdict != AGAIN:
                    break
            return careful(first, last) if verdict else 0

        return evaluate

    def _warm(self, batch: Batch, first: int, last: int, count: int) -> Callable[[], int]:
        """One Newton step on each row's first element, from its warm start, and three on each later element."""
        trace, stepping, steps, moves, checked = Trace(), self._stepping, [], [], 0
        p = trace.read(stepping.p)
        for k in range(first, last):
            x, v, u = (trace.read(array[k]) for array in (batch.x, batch.v, batch.u))
            known = ca.vertcat(u, p, trace.read(batch.dt[k : k + 1]) / count if stepping.chained else 0)
            if stepping.chained and stepping.longest is None:
                moves.append(x - trace.read(batch.anchor[k]))
            total = None
            for element in range(count):
                v, x, slope, step = self._newton(v, x, known, 3 if element else 1, batch.jacobian is not None)
                total = slope if total is None else slope @ total
                steps.append(step)
                if not element:
                    trace.write(batch.v[k], v)
            trace.write(batch.out[k], x)
            checked += ca.sum1(x)
            if batch.jacobian is not None:
                trace.write(batch.jacobian[k], total)
                checked += ca.sum1(ca.vec(total))
        # The last row's tolerances serve for all, which saves a tenth of the arithmetic.
        x = trace.read(batch.x[last - 1])
        worst, far = self._size(steps, x, v), ca.mmax(_largest(moves) - MOVED * self._allowed(x, x)) if moves else 0
        usual = ca.logic_and(ca.logic_and(ca.fabs(checked) < 1e300, far <= 0), worst < 1e5)
        return trace.compile(ca.if_else(usual, worst > (LAST_STEP if stepping.chained else 1), UNUSUAL))

    def _cold(self, batch: Batch, k: int, count: int, iterations: int) -> Callable[[], int]:
        """Start row k with `count` elements. AGAIN if that is not the right number."""
        trace, stepping = Trace(), self._stepping
        start, z, u, dt = (trace.read(view) for view in (batch.x[k], batch.z[k], batch.u[k], batch.dt[k : k + 1]))
        guess = ca.vertcat(ca.SX.zeros(self._map.n), z)[self._map.like.tolist(), 0]
        ends: list[Any] = []
        steps = []
        for elements in (count, 2 * count) if stepping.longest is None else (count,):
            known, v, x = ca.vertcat(u, trace.read(stepping.p), dt / elements), guess, start
            for element in range(elements):
                v, x, _, step = self._newton(v, x, known, iterations - bool(ends), False)
                steps.append(step)
                if not element and not ends:
                    trace.write(batch.v[k], v)
                    # Half as long an element has about half the increments, which saves an iteration.
                    guess = v * ca.DM(np.where(self._map.like < self._map.n, 0.5, 1))
            ends.append(x)
        if stepping.longest is None:
            right = ca.mmax(ca.fabs(ends[0] - ends[1]) - self._allowed(start, ends[1])) <= 0
        else:
            right = ca.fmax(1, ca.ceil(dt / stepping.longest - 0.3)) == count
        worst = self._size(steps, start, v)
        usual = ca.logic_and(ca.logic_and(ca.fabs(ca.sum1(sum(ends))) < 1e300, dt > 0), worst <= LAST_STEP)
        trace.write(batch.steps[k : k + 1], right * count)
        trace.write(batch.anchor[k], start)
        return trace.compile(ca.if_else(usual, 1 - right, UNUSUAL))

    def _newton(self, v: Any, x: Any, known: Any, iterations: int, derive: bool) -> tuple[Any, Any, Any, Any]:
        """v, the end point, dE/dx, and the last step."""
        implicit, nv = self._map, self._map.nv
        exact = implicit.linear or not nv
        for left in reversed(range(1 if exact else iterations)):
            out = self._functions[derive and not left](ca.vertcat(v, x, known))
            step = out[:nv, 0]
            v = v + step
        slope = ca.reshape(out[nv + implicit.size :, 0], implicit.n, implicit.size).T if derive else ca.SX(1)
        return v, out[nv : nv + implicit.size, 0], slope, step

    def _size(self, steps: list[Any], x: Any, v: Any) -> Any:
        """The largest of some Newton steps, in the tolerances at x and v."""
        implicit, like = self._map, self._map.like
        if implicit.linear or not implicit.nv:
            return ca.SX(0)
        of_state = like < implicit.n
        own = ca.fabs(ca.vertcat(x, 0)[np.where(of_state, like, implicit.n).tolist()]) + ca.fabs(v)
        allowed = ca.DM(self._stepping.atol[like]) + ca.DM(np.where(of_state, STATE_RTOL, ALGEBRAIC_RTOL)) * own
        return ca.mmax(_largest(steps) / allowed)

    def _allowed(self, a: Any, b: Any) -> Any:
        return ca.DM(self._stepping.atol[: self._map.n]) + STATE_RTOL * ca.fmax(ca.fabs(a), ca.fabs(b))


def _largest(vectors: list[Any]) -> Any:
    return reduce(ca.fmax, map(ca.fabs, vectors))
