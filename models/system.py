"""A model joined with its tuning: the stochastic, discrete-time system that every estimator works on."""

from collections.abc import Mapping, Sequence
from functools import cached_property
from typing import Any

import casadi as ca
import numpy as np
from scipy.linalg import block_diag

from mhe._base import checks
from mhe._base.checks import Array, Bounds
from mhe._base.errors import InputError, unknown_name
from mhe._base.noise import Bias, Disturbance, Unknown, covariance
from mhe.models import discretization as schemes
from mhe.models import graphs, roots, switches
from mhe.models.batch import ROUGH, Stepping
from mhe.models.explicit import Rates
from mhe.models.flow import Flow, Points, build_flow
from mhe.models.flow_native import NativeFlow
from mhe.models.implicit import ImplicitMap
from mhe.models.model import Model

MOST_STATES = 5000
# An integration error of this share of the process noise's standard deviation adds a ten-thousandth to its variance.
# A Q that is only large, to be safe, says little, so the error is also held to this share of the magnitude.
NOISE_SHARE, LOOSEST = 0.01, 1e-3


class System:
    """ξ(k+1) = F(ξ(k), u(k)) + w and y(k) = h(ξ(k), u(k)) + v, where ξ = [x; θ] joins the states and the unknowns.

    `names`, `mean`, `P0`, `Q`, `lower`, `upper` and `typical` (a magnitude, for scaling) are all over ξ, which has `n`
    entries. `step` is one element of F, and `node` gives [y; extra] at a sample, for the CasADi functions `extra` of
    (x, z, u, p). With `guard`, a state whose bound is also the edge of the model's domain is kept just inside it.
    """

    def __init__(
        self,
        model: Model,
        *,
        dt: float | None,
        x0: Any,
        P0: Any,
        Q: Any,
        R: Any,
        estimate: Mapping[str, Unknown] | None = None,
        discretization: Any = "collocation",
        bounds: Bounds | None = None,
        extra: Sequence[ca.Function] = (),
        guard: bool = False,
    ) -> None:
        if not isinstance(model, Model):
            raise InputError(f"model: expected an mhe.Model, got {model!r:.80}")
        self._own_parameters = len(model.parameters)
        model, unknowns = _with_unknowns(model, estimate)
        self.model, self.unknowns, self.dt = model, tuple(unknowns), model.period(dt)
        self.names = model.states + self.unknowns
        self.n, self.nx, self.nz = len(self.names), len(model.states), len(model.algebraics)
        self.nu, self.ny = len(model.inputs), len(model.outputs)
        if self.n > MOST_STATES:
            raise InputError(
                f"model: {self.n} states and unknowns; covariances are dense, so the limit is {MOST_STATES}"
            )
        values = {**model.p0, **{name: spec.value for name, spec in unknowns.items() if spec.value is not None}}
        self.p = checks.vector("p0", values, model.parameters)
        self.mean = np.concatenate([checks.vector("x0", x0, model.states), [values[name] for name in unknowns]])
        self.P0 = block_diag(covariance("P0", P0, model.states), np.diag([s.sd**2 for s in unknowns.values()]))
        self.Q = block_diag(covariance("Q", Q, model.states), np.diag([s.drift**2 for s in unknowns.values()]))
        self.P0, self.Q = (np.array(matrix, dtype=float, order="C") for matrix in (self.P0, self.Q))
        self.R = np.array(covariance("R", R, model.outputs, definite=True), order="C")
        self.bounds = {
            **model.bounds,
            **checks.bounds("estimate", {k: s.bounds for k, s in unknowns.items() if s.bounds is not None}, self.names),
            **checks.bounds("bounds", bounds, self.names + model.algebraics),
        }
        limits = np.array([self.bounds.get(name, (-np.inf, np.inf)) for name in self.names])
        self.lower, self.upper = limits[:, 0].copy(), limits[:, 1].copy()
        chosen = checks.choice("discretization", discretization, schemes.PRESETS, "element")
        self.discretization: schemes.Discretization = schemes.Recurrence() if model.discrete else chosen
        self.typical, self.atol = self._scales()
        self._extra = tuple(extra)
        self._sample = [self._inside()[: self.nx], model.z0, np.ones(self.nu), self.p]
        self._dynamics, self._output = (
            roots.with_finite_slopes(function, self._sample, self.typical[: self.nx])
            for function in (model.dynamics, model.output)
        )
        functions = (model.dynamics, model.output, *extra)
        self.kind = ca.SX if all(function.is_a("SXFunction") for function in functions) else ca.MX
        self._domain = np.full(self.n, -np.inf), np.full(self.n, np.inf)
        if guard:
            self._guard()

    @cached_property
    def step(self) -> ImplicitMap:
        return self._element(self.discretization)

    @cached_property
    def explicit_step(self) -> ImplicitMap:
        """The element of the intervals that `stepping.rates` crosses, for a solver that needs it as an equation."""
        return self._element(schemes.Shooting())

    def _element(self, scheme: schemes.Discretization) -> ImplicitMap:
        state, u, p, h = self._symbols()

        def arguments(x: Any, z: Any) -> tuple[Any, Any, Any, Any]:
            return self._arguments(ca.vertcat(x, state[self.nx :, 0]), z, u, p)

        def rates(x: Any, z: Any) -> tuple[Any, Any]:
            return self._dynamics(*arguments(x, z))

        found = None if self.model.discrete else switches.find(self._dynamics, self._sample, self.typical[: self.nx])
        if found:
            element = switches.element(scheme, found, arguments, state[: self.nx, 0], self.nz, h, self.typical[0])
        else:
            element = scheme.element(rates, state[: self.nx, 0], self.nz, h)
        explicit = element.unknowns is None or not element.unknowns.numel()
        v, residual = (self.kind.sym("v", 0), self.kind(0, 1)) if explicit else (element.unknowns, element.residual)
        if element.end.shape != (self.nx, 1) or not v.numel() == residual.numel() == len(element.like):
            raise InputError(
                f"discretization: expected an end of {self.nx} states, and as many unknowns as residuals and `like` "
                f"entries; got {element.end.shape}, {v.numel()}, {residual.numel()} and {len(element.like)}"
            )
        like = [i if i < self.nx else i - self.nx + self.n for i in element.like]
        return self._implicit(
            [v, state, u, p, h], residual, ca.vertcat(element.end, state[self.nx :, 0]), like, bool(found)
        )

    @cached_property
    def node(self) -> ImplicitMap:
        state, u, p, h = self._symbols()
        z = self.kind.sym("z", self.nz)
        x, _, _, values = arguments = self._arguments(state, z, u, p)
        # The user wrote `extra` on the model as it was before biases and disturbances were added.
        extra = [function(x, z, u, values[: self._own_parameters, 0]) for function in self._extra]
        end = ca.vertcat(self._output(*arguments), *extra)
        residual = self._dynamics(*arguments)[1] if self.nz else self.kind(0, 1)
        return self._implicit([z, state, u, p, h], residual, end, range(self.n, self.n + self.nz))

    @cached_property
    def stepping(self) -> Stepping:
        steps, noise, step = self.discretization.steps, np.sqrt(self.Q.diagonal()), self.step
        tolerance, rates = self.atol[: self.n], None
        # A linear model keeps the tight tolerance, so that it gives the Kalman filter's digits.
        if isinstance(self.discretization, schemes.Automatic) and not step.linear:
            tolerance = np.maximum(tolerance, np.minimum(NOISE_SHARE * noise, LOOSEST * self.typical))
            if not (self.nz or step.cut):
                _, state, u, p, _ = step.symbols
                rate = self._dynamics(*self._arguments(state, self.kind(0, 1), u, p))[0]
                rates = Rates(step.packed, state, ca.vertcat(rate, self.kind(self.n - self.nx, 1)))
        longest = None if steps is None else self.dt / steps
        return Stepping(self.p, self.atol, True, longest, tolerance, ROUGH * noise, rates)

    @cached_property
    def step_flow(self) -> Flow:
        return build_flow(self.step, self.stepping)

    @cached_property
    def node_flow(self) -> Flow:
        return build_flow(self.node, Stepping(self.p, self.atol))

    @cached_property
    def has_kinks(self) -> bool:
        return any(map(graphs.has_kinks, (self.model.dynamics, self.model.output, *self._extra)))

    @property
    def calls_back(self) -> bool:
        """Whether C has to call the model through Python."""
        return any(
            isinstance(flow, NativeFlow) and not flow.functions.compiled for flow in (self.step_flow, self.node_flow)
        )

    def mover(self, count: int, *, derive: bool = False) -> Points:
        """Arrays and one call that move `count` points across an interval."""
        points = Points(self.step_flow, self.step, self.nz, count, chained=True, derive=derive)
        points.z[:] = self.model.z0
        return points

    def reader(self, count: int, *, derive: bool = False) -> Points:
        """Arrays and one call that give z and the outputs at `count` points."""
        points = Points(self.node_flow, self.node, self.nz, count, chained=False, derive=derive)
        points.z[:] = self.model.z0
        return points

    def _symbols(self) -> list[Any]:
        return [
            self.kind.sym(name, size) for name, size in (("x", self.n), ("u", self.nu), ("p", len(self.p)), ("h", 1))
        ]

    def _arguments(self, state: Any, z: Any, u: Any, p: Any) -> tuple[Any, Any, Any, Any]:
        """The model's (x, z, u, p), with the unknowns taken from the joined state."""
        lower, upper = self._domain
        guarded = np.flatnonzero(np.isfinite(lower) | np.isfinite(upper)).tolist()
        if guarded:
            state = type(state)(state)
            state[guarded] = ca.fmin(ca.fmax(state[guarded], lower[guarded]), upper[guarded])
        if self.unknowns:
            p = type(p)(p)
            p[[self.model.parameters.index(name) for name in self.unknowns]] = state[self.nx :, 0]
        return state[: self.nx, 0], z, u, p

    def _implicit(self, symbols: list[Any], residual: Any, end: Any, like: Any, cut: bool = False) -> ImplicitMap:
        guess = np.concatenate([np.zeros(self.n), self.model.z0])[list(like)]
        # A short step makes the pivots those that stay safe as steps are halved.
        sample = np.concatenate([guess, self._inside(), np.ones(self.nu), self.p, [1e-9 * self.dt]])
        return ImplicitMap(symbols, residual, end, like, sample, cut)

    def _inside(self) -> Array:
        margin = np.minimum(1e-3 * self.typical, (self.upper - self.lower) / 2)
        return np.clip(self.mean, self.lower + margin, self.upper - margin)

    def _scales(self) -> tuple[Array, Array]:
        """Magnitudes and integration tolerances. They come from the tuning, so they change with the units."""
        spread, noise = np.sqrt(np.diag(self.P0)), np.sqrt(np.diag(self.Q))
        # A flat prior says nothing about magnitude.
        spread = np.minimum(spread, np.where(noise > 0, 1000 * noise, np.inf))
        spread = np.minimum(spread, np.where((noise == 0) & (self.mean != 0), 100 * np.abs(self.mean), np.inf))
        typical = np.max([np.abs(self.mean), np.minimum(spread, self.upper - self.lower), noise], axis=0)
        typical[typical == 0] = typical[typical > 0].min() if typical.any() else 1.0
        # Without a mean or noise, only the prior gives a magnitude, and it may be far too wide.
        tightest = np.where((noise == 0) & (self.mean == 0), 1e-9, 1e-7)
        atol = np.clip(0.02 * noise, tightest * typical, 1e-5 * typical)
        return typical, np.concatenate([atol, np.maximum(1e-8 * np.abs(self.model.z0), 1e-12)])

    def _guard(self) -> None:
        """Find the bounds beyond which the model is not finite (roots, logarithms), and evaluate it just inside."""
        if not (np.isfinite(self.lower) | np.isfinite(self.upper)).any():
            return
        state, u, p, _ = self._symbols()
        arguments = self._arguments(state, self.kind(ca.DM(self.model.z0)), u, p)
        values = ca.vertcat(*self._dynamics(*arguments), self._output(*arguments))
        probe = ca.Function("probe", [state, u, p], [values])

        def defined(point: Array) -> bool:
            return bool(probe(point, np.ones(self.nu), self.p).is_regular())

        inside, margin = self._inside(), 1e-9 * self.typical
        if not defined(inside):
            return
        for bound, edge, inwards in ((self.lower, self._domain[0], 1), (self.upper, self._domain[1], -1)):
            beyond = np.where(np.isfinite(bound), bound - inwards * margin, inside)
            suspects = [np.flatnonzero(np.isfinite(bound) & (self.upper - self.lower > 4 * margin))]
            while suspects:
                group = suspects.pop()
                point = inside.copy()
                point[group] = beyond[group]
                if defined(point):
                    continue
                if len(group) > 1:
                    suspects += np.array_split(group, 2)
                else:
                    edge[group] = bound[group] + inwards * margin[group]
                    bound[group] += 2 * inwards * margin[group]


def _with_unknowns(model: Model, estimate: Any) -> tuple[Model, dict[str, Unknown]]:
    """The model with a parameter for each bias and disturbance, and the unknowns by parameter name."""
    if estimate is None:
        return model, {}
    if not isinstance(estimate, Mapping) or not all(isinstance(spec, Unknown) for spec in estimate.values()):
        raise InputError(f"estimate: expected a dict of name: mhe.Unknown(sd=...), got {estimate!r:.80}")
    unknowns, outputs, inputs = {}, [], []
    for name, spec in estimate.items():
        known, suffix = model.parameters, ""
        if isinstance(spec, Bias):
            known, suffix = model.outputs, "_bias"
            outputs.append(name)
        elif isinstance(spec, Disturbance):
            known, suffix = model.inputs, "_disturbance"
            inputs.append(name)
        if name not in known:
            raise unknown_name("estimate", name, known)
        unknowns[name + suffix] = spec
    return (model.with_offsets(outputs, inputs) if outputs or inputs else model), unknowns
