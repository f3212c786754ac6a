"""A model joined with its tuning: the stochastic, discrete-time system that every estimator works on."""

from collections.abc import Mapping, Sequence
from copy import copy
from functools import cached_property
from typing import Any, NamedTuple

import casadi as ca
import numpy as np

from mhe._base import checks
from mhe._base.checks import Array, Bounds
from mhe._base.errors import InputError
from mhe._base.losses import is_robust
from mhe._base.noise import Noise, Unknown, covariance, process_noise
from mhe.models import discretization as schemes
from mhe.models import domain, graphs, roots, switches
from mhe.models.batch import ROUGH, Stepping
from mhe.models.clocked import with_clock, without_clock
from mhe.models.diffusion import Spreading
from mhe.models.drive import Drive
from mhe.models.explicit import Rates
from mhe.models.flow import Flow, Points, build_flow
from mhe.models.flow_native import NativeFlow
from mhe.models.implicit import ImplicitMap
from mhe.models.model import Model
from mhe.models.unknowns import joint_prior, with_unknowns

MOST_STATES = 5000
# An integration error of this share of the process noise's standard deviation adds a ten-thousandth to its variance.
# A Q that is only large, to be safe, says little, so the error is also held to this share of the magnitude.
NOISE_SHARE, LOOSEST = 0.01, 1e-3


class Tuning(NamedTuple):
    """What can change during a run. `process` (nx, nx) is the states' Q, or its intensity if it `diffuses`."""

    process: Array
    diffuses: bool
    R: Array
    p: Array
    limits: Array


class System:
    """ξ(k+1) = F(ξ(k), u(k)) + w and y(k) = h(ξ(k), u(k)) + v, where ξ = [x; θ] joins the states and the unknowns.

    `names`, `mean`, `P0`, `Q`, `lower`, `upper` and `typical` (a magnitude, for scaling) are all over ξ, which has `n`
    entries. `step` is one element of F, and `node` gives [y; extra] at a sample, for the CasADi functions `extra` of
    (x, z, u, p). With `guard`, a state whose bound is also the edge of the model's domain is kept just inside it.

    u is the `drive`, of `nu` entries. The unknowns start with the `noises`, which F sets to 0, so that w draws them
    anew; those from `first_unknown` on last. `noise` gives the covariance of w. A `flexible` system carries p in u.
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
        estimate: Mapping[str, Unknown | Noise] | None = None,
        discretization: Any = "collocation",
        interpolate: bool | Sequence[str] = False,
        bounds: Bounds | None = None,
        extra: Sequence[ca.Function] = (),
        guard: bool = False,
        flexible: bool = False,
    ) -> None:
        if not isinstance(model, Model):
            raise InputError(f"model: expected an mhe.Model, got {model!r:.80}")
        self.own_parameters, self.flexible = len(model.parameters), flexible
        model, unknowns, noises = with_unknowns(model, estimate)
        self.model, self.unknowns, self.dt = model, tuple(unknowns), model.period(dt)
        self.names, self.drive = model.states + self.unknowns, Drive(model, interpolate, flexible)
        self.n, self.nx, self.nz = len(self.names), len(model.states), len(model.algebraics)
        self.nu, self.ny, self.first_unknown = self.drive.size, len(model.outputs), self.nx + noises
        self.noises = slice(self.nx, self.first_unknown)
        if self.n > MOST_STATES:
            raise InputError(
                f"model: {self.n} states and unknowns; covariances are dense, so the limit is {MOST_STATES}"
            )
        self.drift_losses = {name: s.loss for name, s in unknowns.items() if is_robust("estimate", s.loss)}
        values = {**model.p0, **{name: spec.value for name, spec in unknowns.items() if spec.value is not None}}
        self.p = checks.vector("p0", values, model.parameters)
        own = {name: (values[name], spec.sd) for name, spec in unknowns.items()}
        self.mean, self.P0 = joint_prior(x0, P0, model.states, own, noises)
        process, diffuses = process_noise(model, Q)
        self.Q = np.diag(np.append(np.zeros(self.nx), [spec.drift**2 for spec in unknowns.values()]))
        self.Q[: self.nx, : self.nx] = process * (self.dt if diffuses else 1)
        self.R = np.array(covariance("R", R, model.outputs, definite=True), order="C")
        self.bounds = {
            **model.bounds,
            **checks.bounds("estimate", {k: s.bounds for k, s in unknowns.items() if s.bounds is not None}, self.names),
            **checks.bounds("bounds", bounds, self.names + model.algebraics),
        }
        self.lower, self.upper = np.array([self.bounds.get(name, (-np.inf, np.inf)) for name in self.names]).T.copy()
        chosen = checks.choice("discretization", discretization, schemes.PRESETS, "element")
        self.discretization: schemes.Discretization = schemes.Recurrence() if model.discrete else chosen
        self.untimed, self._extra = model.untimed(), tuple(extra)
        functions = self.untimed.dynamics, self.untimed.output
        self.kind = ca.SX if all(function.is_a("SXFunction") for function in (*functions, *extra)) else ca.MX
        self._domain = self.reach = np.array([[-np.inf], [np.inf]]) * np.ones(self.n)
        self._scouts: dict[int, Points] = {}
        # `coming` is the Q of the next interval, per period, for compiled code.
        self.diffusion, self.coming = np.zeros((self.nx, self.nx)), self.Q.copy()
        self.typical, self.atol = self._scales()
        self.set_process(process, diffuses)
        self.typical, self.atol = self._scales()
        self._sample = [self._inside()[: self.nx], model.z0, np.ones(len(self.untimed.inputs)), self.p]
        self._dynamics, self._output = (
            roots.with_finite_slopes(function, self._sample, self.typical[: self.nx]) for function in functions
        )
        if guard and np.isfinite([self.lower, self.upper]).any():
            self._guard()
        self.built = self.tuning()

    # The tuning. Its arrays change in place, since compiled code points to them.

    def tuning(self) -> Tuning:
        process = self.diffusion if self.diffuses else self.Q[: self.nx, : self.nx]
        return Tuning(process.copy(), self.diffuses, self.R.copy(), self.p.copy(), np.array([self.lower, self.upper]))

    def retune(self, tuning: Tuning) -> None:
        self.p[:], (self.lower[:], self.upper[:]) = tuning.p, tuning.limits
        self.set_noise(tuning)
        self.stepping.tolerance[:], self.stepping.rough[:] = self._tolerances()

    def set_noise(self, tuning: Tuning) -> None:
        """Take only a tuning's Q and R."""
        self.R[:] = tuning.R
        self.set_process(tuning.process, tuning.diffuses)

    def set_process(self, process: Array, diffuses: bool) -> None:
        """Under a diffusion, `Q` is that of one period: exact on a linear model, and otherwise a rough size."""
        self.diffuses, self.varying = diffuses, diffuses or self.first_unknown > self.nx
        self.diffusion[:], self.Q[: self.nx, : self.nx] = process * diffuses, process * (self.dt if diffuses else 1)
        if diffuses and self._spreading.steady:
            self.Q[:] = self.noise(self.dt, self.mean, self.model.z0, self._any_drive())
        self.coming[:] = self.Q

    def noise(self, dt: float, state: Array, z: Array, held: Array, diffusion: Array | None = None) -> Array:
        """cov(w) (n, n) of an interval that starts at `state`. `diffusion` takes the place of the present intensity."""
        noise, nx = self.Q * (dt / self.dt), self.nx
        if dt and self.varying:
            noise[self.noises, self.noises] = self.Q[self.noises, self.noises]
        if dt and (self.diffuses or diffusion is not None):
            noise[:nx, :nx] = self.diffused(
                self.diffusion if diffusion is None else diffusion, dt, state[None], z, held
            )
        return noise

    def diffused(self, intensity: Array, dt: float, states: Array, z: Array, held: Array) -> Array:
        """What a diffusion builds up (m, nx, nx) over an interval from each of the `states` (m, n)."""
        count, nx = len(states), self.nx

        def move(x: Array, drives: Array, span: float) -> Array:
            if count not in self._scouts:
                self._scouts[count] = self.mover(count)
            mover = self._scouts[count]
            mover.x[:, :nx], mover.x[:, nx:], mover.z[:], mover.u[:] = x, states[:, nx:], z, drives[0, : self.nu]
            mover.dt[0], mover.steps[:] = span, 0
            crossed = mover.run()
            if crossed and np.ptp(mover.steps):  # the states may be nudges of one another
                mover.steps[:] = -mover.steps.max()
                crossed = mover.run()
            return mover.out[:, :nx].copy() if crossed else x

        drives = np.hstack([np.broadcast_to(held, (count, self.nu)), states[:, nx:]])
        return self._spreading.over(intensity, dt, (states[:, :nx], z, drives, self.p), move)

    def is_regular(self, dt: Any) -> Any:
        """Whether an interval of the length `dt`, or each of an array, has the noise Q dt / period."""
        if not self.varying:
            return np.True_
        return np.bool_(not self.diffuses or self._spreading.steady) & (abs(dt / self.dt - 1) < 1e-10)

    def prepare(self, dt: float, state: Array, z: Array, held: Array) -> None:
        """Set `coming` for an interval."""
        self.coming[:] = self.Q if self.is_regular(dt) else self.noise(dt, state, z, held) * (self.dt / dt)

    @cached_property
    def _spreading(self) -> Spreading:
        x, z, u, unknowns, p = (
            self.kind.sym("a", k) for k in (self.nx, self.nz, self.nu, self.n - self.nx, len(self.p))
        )
        rates = self.untimed.dynamics(*self._arguments(ca.vertcat(x, unknowns), z, u, p))
        dynamics = ca.Function("rates", [x, z, ca.vertcat(u, unknowns), p], list(rates))
        return Spreading(dynamics, self.drive.clock, self.typical[: self.nx])

    # The maps

    def under(self, scheme: schemes.Discretization) -> "System":
        """This system with another discretisation. The two share their tuning."""
        twin = copy(self)
        for name in ("step", "stepping", "step_flow"):
            vars(twin).pop(name, None)
        twin.discretization, twin._scouts = scheme, {}
        return twin

    @cached_property
    def step(self) -> ImplicitMap:
        return self._element(self.discretization)

    @cached_property
    def explicit_step(self) -> ImplicitMap:
        """The element of the intervals that `stepping.rates` crosses, for a solver that needs it as an equation."""
        return self._element(schemes.Shooting())

    def _element(self, scheme: schemes.Discretization) -> ImplicitMap:
        state, u, p, h = self._symbols()
        nx, dynamics, sample = self.nx, self._dynamics, self._sample
        start, typical = state[:nx, 0], self.typical[:nx]
        if clocked := self.drive.clock >= 0 and not self.model.discrete:
            dynamics, sample = (
                with_clock(dynamics, self.drive),
                [np.append(sample[0], 0), sample[1], np.ones(self.nu), self.p],
            )
            start, typical = ca.vertcat(start, u[self.drive.clock]), np.append(typical, self.dt)

        def arguments(x: Any, z: Any) -> tuple[Any, Any, Any, Any]:
            guarded, _, inputs, values = self._arguments(ca.vertcat(x[:nx, 0], state[nx:, 0]), z, u, p)
            return (ca.vertcat(guarded, x[nx]), z, u, values) if clocked else (guarded, z, inputs, values)

        def rates(x: Any, z: Any) -> tuple[Any, Any]:
            return dynamics(*arguments(x, z))

        found = None if self.model.discrete else switches.find(dynamics, sample, typical)
        if found:
            element = switches.element(scheme, found, arguments, start, self.nz, h, self.typical[0])
        else:
            element = scheme.element(rates, start, self.nz, h)
        if clocked:
            element = without_clock(element, nx, [state, u, p], h, bool(found))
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
        x, _, inputs, values = arguments = self._arguments(state, z, u, p)
        # The user wrote `extra` on the model as it was before biases and disturbances were added.
        extra = [function(x, z, inputs, values[: self.own_parameters, 0]) for function in self._extra]
        end = ca.vertcat(self.drive.wrapped(self._output(*arguments), u), *extra)
        residual = self._dynamics(*arguments)[1] if self.nz else self.kind(0, 1)
        node = self._implicit([z, state, u, p, h], residual, end, range(self.n, self.n + self.nz))
        node.uses_input |= self._derives_from_inputs()  # so that each node keeps the input that goes with it
        return node

    @cached_property
    def stepping(self) -> Stepping:
        steps, step, rates = self.discretization.steps, self.step, None
        if self._is_loose() and not (self.nz or step.cut):
            _, state, u, p, _ = step.symbols
            rate = self._dynamics(*self._arguments(state, self.kind(0, 1), u, p))[0]
            rates = Rates(step.packed, state, ca.vertcat(rate, self.kind(self.n - self.nx, 1)))
        longest = None if steps is None else self.dt / steps
        return Stepping(self.p, self.atol, True, longest, *self._tolerances(), rates, self.drive.clock, self.noises)

    def _is_loose(self) -> bool:
        """A linear model keeps the tight tolerance, so that it gives the Kalman filter's digits."""
        return isinstance(self.discretization, schemes.Automatic) and not self.step.linear

    def _tolerances(self) -> tuple[Array, Array]:
        """`Stepping`'s `tolerance` and `rough`."""
        noise = np.sqrt(self.Q.diagonal())
        loose = np.minimum(NOISE_SHARE * noise, LOOSEST * self.typical) * self._is_loose()
        return np.maximum(self.atol[: self.n], loose), ROUGH * noise

    @cached_property
    def reads_inputs(self) -> bool:
        """Whether a sample's outputs, algebraic variables, constraints or derived quantities depend on the inputs."""
        values, u = ca.vertcat(*self.node.equations(*self.node.symbols)), self.node.symbols[2]
        return any(ca.which_depends(values, u, 1, False)[: len(self.model.inputs)]) or self._derives_from_inputs()

    def _derives_from_inputs(self) -> bool:
        return bool(self.model.derived and self.model.inputs and self.model.derive.jac_sparsity(0, 2).nnz())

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
        """The untimed model's (x, z, u, p), from the drive, with the unknowns taken from the joined state."""
        (lower, upper), (u, p) = self._domain, self.drive.arguments(u, p)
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
        sample = np.concatenate([guess, self._inside(), self._any_drive(), self.p, [1e-9 * self.dt]])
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
        state, u, p, _ = self._symbols()
        arguments = self._arguments(state, self.kind(ca.DM(self.model.z0)), u, p)
        values = ca.vertcat(*self._dynamics(*arguments), self._output(*arguments))
        probe, drive = ca.Function("probe", [state, u, p], [values]), self._any_drive()
        margin = 1e-9 * self.typical * np.array([[1], [-1]])
        limits = np.array([self.lower, self.upper])
        edges = domain.edges(lambda point: probe(point, drive, self.p).is_regular(), self._inside(), limits, margin)
        self._domain, self.reach = (np.where(edges, limits + k * margin, self.reach) for k in (1, 2))
        self.lower[:], self.upper[:] = np.where(edges, self.reach, limits)
        vars(self).pop("_spreading", None)

    def _any_drive(self) -> Array:
        return self.drive.seen(np.ones(self.nu), p=self.p)
