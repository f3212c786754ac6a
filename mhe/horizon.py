"""Move a window through time: add nodes and readings, and fold the oldest node into the arrival cost."""

from typing import Any

import numpy as np

from mhe.arrival_cost import Departure, EKFArrival
from mhe.checks import Array
from mhe.errors import InputError
from mhe.noise import whitener
from mhe.priors import Gaussian, Mixture
from mhe.solvers.kernel import Kernel
from mhe.solvers.sweep import Sweep


class Horizon:
    """Keeps `length` intervals in the kernel's window. Nodes that late or repeated readings add do not count."""

    def __init__(self, kernel: Kernel, length: float, arrival: Any, timed: Any) -> None:
        self.kernel, self.length, self.system = kernel, length, kernel.problem.system
        self.arrival = arrival
        # The default needs only what the sweep has computed already.
        self._built_in = type(self.arrival) is EKFArrival and self.arrival.forgetting == 1
        self._drop = timed("arrival", self._drop_first)
        self._whiteners: dict[bytes, Array] = {}
        self.extras = 0
        self.restart(0.0, Gaussian(self.system.mean, self.system.P0), self.system.model.z0, np.zeros(self.system.nu))

    def restart(self, t: float, prior: Gaussian, z: Array, u: Array) -> None:
        """Begin again from one node without readings."""
        w, system = self.kernel.window, self.system
        w.mean[:], w.cov[:] = prior
        z, u = z.copy(), u.copy()
        w.count, w.table[0] = 1, w.blank
        w.t[0], w.z[0], w.u[0] = t, z, u
        w.x[0] = w.filtered[0] = np.clip(w.mean, system.lower, system.upper)
        self.kernel.mixture = self.kernel.active = None
        self.kernel.kept.clear()
        self.extras = 0
        start = getattr(self.arrival, "start", None)
        self._carrier = start(system, Gaussian(w.mean.copy(), w.cov.copy())) if start else self.arrival

    def advance(self, dt: float, t: float) -> bool:
        """Add a node at time t, slide, and linearise. False, with `kernel.reason`, if the model is not finite."""
        kernel = self.kernel
        w = kernel.window
        full = w.count - self.extras > self.length
        if full and self.length:
            self._drop()
            while self.extras and w.extra[0]:
                if not self._drop_again():
                    return False
        elif w.count == len(w.table):
            kernel.reserve(w.count + 1)
            w = kernel.window
        kernel.sweep.open(w.count, dt, t)
        w.count += 1
        if not kernel.linearise(True):
            return False
        if full and not self.length:
            while w.count > 1:
                if not self._drop_again():
                    return False
            return kernel.linearise()
        return True

    def split(self, k: int, t: float) -> int:
        """Add a node at time t in the interval after node k, or at its very time, and return its index."""
        kernel = self.kernel
        kernel.reserve(kernel.window.count + 2)
        w, new = kernel.window, k + 1
        w.insert(new)
        self.extras += 1
        first = t - w.t[k]
        share = first / w.dt[k] if first else 0.0
        w.t[new], w.extra[new], w.bound[new] = t, 1, w.bound[k]
        w.dt[new], w.dt[k], w.steps[k] = w.dt[k] - first, first, 0
        w.noise[new], w.noise[k] = (1 - share) * w.noise[k], share * w.noise[k]
        w.held[new], w.u[new], w.z[new] = w.held[k], w.held[k] if first else w.u[k], w.z[k]
        w.x[new], w.filtered[new], w.expected[new] = w.x[k], w.filtered[k], np.nan if first else w.expected[k]
        if not first:
            w.lower[new], w.upper[new] = w.lower[k], w.upper[k]
        elif not kernel.integrate(k, new):
            w.x[new] = w.filtered[new] = np.clip(kernel.sweep.F[k], self.system.lower, self.system.upper)
        return new

    def merge(self, k: int, y: Array) -> None:
        """Add readings to node k, which has none from those sensors."""
        w = self.kernel.window
        np.copyto(w.y[k], y, where=~np.isnan(y))
        present = ~np.isnan(w.y[k])
        key = present.tobytes()
        if key not in self._whiteners:
            if len(self._whiteners) > 256:
                self._whiteners.clear()
            self._whiteners[key] = whitener(self.system.R, present)
        w.whiten[k] = self._whiteners[key]
        self.kernel.factored = min(self.kernel.factored, k)

    def state(self) -> dict[str, Any]:
        kernel, w = self.kernel, self.kernel.window
        mixture = {key: getattr(kernel.mixture, key) for key in ("weights", "means", "covs")} if kernel.mixture else {}
        groups = {
            "window": {name: getattr(w, name)[: w.count] for name in w.shapes},
            "linearisation": {name: getattr(kernel.sweep, name)[: w.count] for name in Sweep.LINEARISATION},
            "prior": {"mean": w.mean, "cov": w.cov},
            "mixture": mixture,
            "solver": kernel.kept,
            "arrival": self._carrier.state() if hasattr(self._carrier, "state") else {},
        }
        flat = {f"{group}.{key}": value for group, values in groups.items() for key, value in values.items()}
        return flat | {"constrained": kernel.active is not None}

    def load(self, state: dict[str, Any]) -> None:
        def group(name: str) -> dict[str, Any]:
            return {key.partition(".")[2]: value for key, value in state.items() if key.startswith(f"{name}.")}

        kernel, count = self.kernel, len(state["window.t"])
        kernel.reserve(count + 1)
        w = kernel.window
        for owner, name, keys in ((w, "window", w.shapes), (kernel.sweep, "linearisation", Sweep.LINEARISATION)):
            for key in keys:
                target = getattr(owner, key)[:count]
                target[:] = state[f"{name}.{key}"].reshape(target.shape)
        w.count, w.mean[:], w.cov[:] = count, state["prior.mean"], state["prior.cov"]
        kernel.sweep.start[:count] = w.x[:count]
        self.extras = int(w.extra[:count].sum())
        kernel.mixture = Mixture(**group("mixture")) if group("mixture") else None
        kernel.kept = group("solver")
        kernel.hold(state["constrained"])
        if hasattr(self._carrier, "load"):
            self._carrier.load(group("arrival"))
        kernel.factor(0)

    def _drop_again(self) -> bool:
        if not self.kernel.linearise():
            return False
        self.kernel.factor(0)
        self._drop()
        return True

    def _drop_first(self) -> None:
        kernel = self.kernel
        w = kernel.window
        if kernel.factored < 2:
            kernel.factor(kernel.factored)
        if not self._built_in or kernel.sweep.carry():
            self._set_prior(
                self._carrier.advance(kernel.mixture or Gaussian(w.mean.copy(), w.cov.copy()), self._leaving())
            )
        if self.extras:
            self.extras -= int(w.extra[0])
        kernel.sweep.slide(w.count)
        w.count -= 1

    def _leaving(self) -> Departure:
        w, sweep, ny = self.kernel.window, self.kernel.sweep, self.system.ny
        filtered, filtered_cov = sweep.departing()
        arrays = {
            **{"y": w.y[0], "u": w.u[0], "held": w.held[0], "weights": w.weight[0], "Q": w.noise[0], "z": w.z[0]},
            **{"whiten": np.sqrt(w.weight[0, :, None]) * w.whiten[0], "smoothed": w.x[0], "following": w.x[1]},
            **{"filtered": filtered, "filtered_cov": filtered_cov, "point": sweep.point[0]},
            **{"h": sweep.E[0, :ny], "C": sweep.C[0, :ny], "F": sweep.F[0], "A": sweep.A[0]},
        }
        return Departure(self.system, float(w.t[0]), float(w.dt[0]), **{key: a.copy() for key, a in arrays.items()})

    def _set_prior(self, prior: Any) -> None:
        w, n = self.kernel.window, self.system.n
        if not isinstance(prior, Gaussian | Mixture) or (np.shape(prior.mean), np.shape(prior.cov)) != ((n,), (n, n)):
            raise InputError(
                f"arrival: `advance` must return a Gaussian or Mixture over {n} variables, got {prior!r:.80}"
            )
        self.kernel.mixture = prior if isinstance(prior, Mixture) else None
        w.mean[:], w.cov[:] = prior.mean, prior.cov
