"""What a window holds of each node. All of it lies in one table with a row a node, so that it slides as one."""

from typing import Any

from mhe._base.checks import Array

# Why a node is extra: a reset or a late or repeated reading added it, or it is a period inside a gap, which is hidden.
ADDED, IN_GAP = 1, 2
# Whiteners that differ by less than this share, as C's and NumPy's may, stand for the same R.
SAME_WHITENER = 1e-9


class Column:
    """A view of one quantity over the nodes in use. `shape` names the sizes of a node's entry."""

    def __init__(self, *shape: str) -> None:
        self.shape = shape

    def __set_name__(self, owner: type, name: str) -> None:
        self.name = name

    def __get__(self, group: "Group", owner: type | None = None) -> Array:
        first = group.marks.first
        return group.views[self.name][first : first + group.marks.count]


class Group:
    """Columns that share `marks`, which say where the nodes lie in `views`, the columns at their full length."""

    def __init__(self, marks: Any) -> None:
        self.marks = marks
        self.views: dict[str, Array] = {}


class Solution(Group):
    """The present solution. ξ joins the states and the unknowns, and the limited quantities are [ξ; g]."""

    x = Column("n")  # ξ
    z = Column("nz")
    costate = Column("n")  # λ: the noise that led here is Q λ, and at the first node x − mean = cov λ
    reaction = Column("nl")  # the force of each limit: upwards from a lower one, and 0 unless it is active
    weight = Column("ny")  # of each reading, from the robust loss
    steps = Column()  # these four are the integrator's warm start; see `Batch`
    explicit = Column()
    checked_at = Column("n")
    v = Column("nv")


class Nodes(Solution):
    """The solution and the data of the problem."""

    t = Column()
    y = Column("ny")  # NaN if missing
    u = Column("nu")  # the input that the outputs see
    whiten = Column("ny", "ny")  # T, lower triangular, which standardises the readings that are there
    lower = Column("nl")
    upper = Column("nl")
    expected = Column("ny")  # the one-step prediction of the readings
    force = Column("n")  # −forceᵀ ξ stands for the marginal objective's ½ log det H
    offset = Column("n")  # what that adds to the next prior when this node leaves
    curved = Column()  # 1 once the sweep holds this node's dC, and 2 with its dA
    extra = Column()  # ADDED or IN_GAP, for a node that does not count towards the horizon
    failed = Column()  # 1 if its solve failed
    challenged = Column()  # 1 once a challenger has reached it
    fresh = Column("n")  # the mean that a reset gave a variable here, where F and A are then constant; otherwise NaN
    diffusion = Column("ns", "ns")  # the intensity over the interval that led here; 0 under a plain Q
    side = Column("ny")  # −1 or 1 for a reading beyond a limit, for which `y` and `whiten` hold a stand-in
    limit = Column("ny")  # with the standard deviation of its sensor:
    limit_sd = Column("ny")
    dt = Column()  # these three belong to the interval that follows: its length, its input and its Q
    held = Column("nu")
    noise = Column("n", "n")
    rival_mean = Column("nr")  # the challenger's prediction of the node,
    rival_cov = Column("nr", "nr")
    rival_cost = Column("two")  # and of its readings: their squared surprise, and ½ log det of their covariance


class Sweep(Group):
    """What the kernel derives from the nodes. Only the kernel writes here; the window just keeps the rows in step."""

    point = Column("n")  # the linearisation: near `point` the next state is F + A δ, and [h; g] is E + C δ
    F = Column("n")
    A = Column("n", "n")
    E = Column("ne")
    C = Column("ne", "n")
    curved_at = Column("n")  # where dA and dC, the slopes of A and of h's C along `problem.directions`, were found
    dA = Column("nd", "n", "n")
    dC = Column("nd", "ny", "n")
    ahead = Column("n")  # the factors: the filter's mean (less `point`) and covariance before the node's readings,
    predicted = Column("n", "n")
    shift = Column("n")  # the same after them,
    cov = Column("n", "n")
    slopes = Column("nm", "n")  # and the parts of `kalman.Correction`, for the readings and then the equalities
    cross = Column("nm", "n")
    misses = Column("nm")  # the surprise if `ahead` were 0, which lets C renew the means alone
    surprise = Column("nm")
    variances = Column("nm")
    pattern = Column("patches", "patches")  # the parts of a large A that C does not skip
    forced_shift = Column("n")  # C's `shift` and `surprise` with the `force` of the nodes so far
    forced_surprise = Column("nm")
    trial = Column("n")  # the solution of the linearised problem
    trial_costate = Column("n")
    start = Column("n")  # where the present solve began


def shapes(group: type[Group], sizes: dict[str, int]) -> dict[str, tuple[int, ...]]:
    """The shape of a node's entry in each of a group's columns, in the order of the table."""
    members = (member for base in reversed(group.__mro__) for member in vars(base).values())
    return {c.name: tuple(sizes[size] for size in c.shape) for c in members if isinstance(c, Column)}
