"""A network's call happens wholly or not at all. The truth is a twin that was never disturbed."""

import signal

import casadi as ca
import numpy as np
import pytest
from numpy.testing import assert_array_equal
from test_faults import Flaky, interrupted_at

import mhe

pytestmark = pytest.mark.filterwarnings("ignore:.*silent:mhe.EstimationWarning")

x, v = ca.SX.sym("x"), ca.SX.sym("v")
TUNING = {"x0": [0.5], "P0": 1, "Q": 0.1, "R": 0.2}
LOG = np.sin(np.arange(12.0)).reshape(6, 2)
CALLS = {
    "update": lambda network: network.update([0.3, 0.1]),
    "predict": lambda network: network.predict(),
    "gap": lambda network: network.predict(dt=1.5),
    "late": lambda network: network.update([0.2, 0.4], t=network.t - 0.25),
    "run": lambda network: network.run(LOG[:2]),
}


class Fuse:
    """A solver and an arrival cost in one, which raises once it has been used `left` times."""

    left = np.inf

    def solve(self, kernel):
        outcome = mhe.SQP().solve(kernel)
        self.burn()
        return outcome

    def advance(self, prior, leaving):
        self.burn()
        return mhe.EKFArrival().advance(prior, leaving)

    def burn(self):
        self.left -= 1
        if self.left < 0:
            raise ZeroDivisionError


def build(kind, fuse=None, **options):
    options |= {"dt": 0.5, "horizon": 2} | ({"solver": fuse} if fuse else {})
    if kind == "consensus":
        model = mhe.Model(x=[x], ode=[-ca.sin(x)], y={"p": x, "q": 2 * x})
        return mhe.ConsensusMHE(model, sensors={"a": ["p"], "b": ["q"]}, links=[("a", "b")], **TUNING, **options)
    model = mhe.Model(x=[x], u=[v], ode=[0.5 * v - ca.sin(x)], y=[x + 0.3 * v])
    units = {name: mhe.Unit(model, coupling={"v": f"{other}.x"}, **TUNING) for name, other in ("ab", "ba")}
    return mhe.PartitionedMHE(units, arrival=fuse or "ekf", **options)


def started(network, behind=False):
    """With a full window. If `behind`, the last node has a sample to catch up on."""
    network.run(LOG[:4])
    if behind:
        network.disconnect("b")
    network.run(LOG[4:5])
    network.predict()
    network.reconnect("b")
    return network


def present(network):
    return network.t, network.silent, {name: e.values.tobytes() for name, e in network.estimates.items()}


def future(network):
    history = network.run(LOG[:3])
    return history.t.tobytes(), history.values.tobytes(), *history.status, network.histories["b"].values.tobytes()


@pytest.mark.parametrize("behind", [False, True], ids=["in step", "behind"])
@pytest.mark.parametrize(
    ("kind", "call"),
    [*(("partitioned", call) for call in CALLS), *(("consensus", call) for call in ("update", "gap", "run"))],
)
def test_an_exception_from_any_nodes_plug_in_changes_nothing(kind, call, behind):
    fuse = Fuse()
    network, twin = (started(build(kind, own), behind) for own in (fuse, Fuse()))
    for uses in range(100):
        fuse.left = uses
        try:
            CALLS[call](network)
        except ZeroDivisionError:
            assert present(network) == present(twin)
        else:
            break
    assert uses >= 2  # so one node had finished when another raised
    fuse.left = np.inf
    CALLS[call](twin)
    assert future(network) == future(twin)


def test_a_save_that_fails_loses_no_missed_call(tmp_path):
    fuse = Fuse()
    network, twin = (started(build("partitioned", own), behind=True) for own in (fuse, Fuse()))
    fuse.left = 1
    with pytest.raises(ZeroDivisionError):
        network.save(tmp_path / "state")
    fuse.left = np.inf
    assert future(network) == future(twin)


@pytest.mark.parametrize(
    ("kind", "call"),
    [("partitioned", "predict"), ("partitioned", "update"), ("consensus", "update"), ("consensus", "run")],
)
def test_an_interrupted_call_happens_wholly_or_not_at_all(kind, call, tmp_path, no_collections):
    network = started(build(kind))
    network.save(tmp_path / "start")
    before = future(network)
    CALLS[call](network.restore(tmp_path / "start"))
    after, line, seen = future(network), 0, []
    while network.restore(tmp_path / "start") and interrupted_at(line, lambda: CALLS[call](network)):
        seen.append(future(network))
        line += 1 + line // 4
    assert before in seen
    assert set(seen) <= {before, after}


def test_ctrl_c_from_inside_a_units_model_undoes_the_round(request):
    previous = signal.signal(signal.SIGINT, signal.default_int_handler)
    request.addfinalizer(lambda: signal.signal(signal.SIGINT, previous))
    pending = []
    rate, state, fed = Flaky(lambda _: pending and signal.raise_signal(pending.pop())), ca.MX.sym("x"), ca.MX.sym("v")
    units = {
        "a": mhe.Unit(mhe.Model(x=[state], ode=[rate(state)], y=[state]), **TUNING),
        "b": mhe.Unit(mhe.Model(x=[state], u=[fed], ode=[fed - state], y=[state]), coupling={"v": "a.x"}, **TUNING),
    }
    network, twin = (mhe.PartitionedMHE(units, dt=0.1, horizon=1, discretization=mhe.Shooting(1)) for _ in range(2))
    network.update(LOG[0])
    pending.append(signal.SIGINT)
    with pytest.raises(KeyboardInterrupt):
        network.predict()
    assert network.t == 0
    network.predict()
    assert_array_equal(network.update(LOG[1]).values, twin.run(LOG[:2]).values[-1])


def test_a_node_that_cannot_catch_up_starts_again_from_a_checkpoint(tmp_path):
    class Picky:
        def solve(self, kernel):
            if kernel.window.y[-1, 0] == 2:
                raise ZeroDivisionError
            return mhe.SQP().solve(kernel)

    network = started(build("consensus", Picky()))
    network.disconnect("b")
    network.update([0, 2])
    network.reconnect("b")
    for _ in range(2):
        with pytest.raises(ZeroDivisionError):
            network.predict()
    network.disconnect("b")
    network.save(tmp_path / "state")
    network.restore(tmp_path / "state").reconnect("b")
    network.predict()
    assert network.update([0, 0]).ok
