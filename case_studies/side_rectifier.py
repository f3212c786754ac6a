"""A ternary column with a side rectifier, as a DAE: 106 compositions and three parameters from ten temperatures."""

import numpy as np

import mhe
from mhe.case_studies import _large
from mhe.case_studies._quick import quick_compiles_little
from mhe.models.plants import side_rectifier
from mhe.reports.study import Study

TRUE = {"feed_methanol": 0.32, "feed_ethanol": 0.27, "side_vapour": 1.12}


def setup(samples: int = 121, seed: int = 0) -> _large.Setup:
    """A sample a minute. The plant leaves its steady state at time 0, when the parameters step to `TRUE`."""
    model = side_rectifier.build()
    start = side_rectifier.steady_state(model)
    # Errors scale with the room that a fraction has, before it or the propanol beside it runs out.
    room = np.minimum(start, np.repeat(1 - start[::2] - start[1::2], 2))
    noise = {"dt": 1.0, "Q": mhe.sd(1e-6 + 0.002 * room), "R": mhe.sd(0.1)}
    u = _large.square_waves(side_rectifier.INPUTS, samples, feed=(0.03, 20), boilup=(0.03, 15))
    truth = model.simulate(start, u, p=TRUE, seed=seed, clip=True, **noise)
    spread = 0.001 + 0.1 * start * (1 - start)
    unknowns = {"feed_methanol": mhe.Unknown(0.03), "feed_ethanol": mhe.Unknown(0.03), "side_vapour": mhe.Unknown(0.1)}
    prior = {"x0": _large.guess(model, start, spread, seed), "P0": mhe.sd(spread), "estimate": unknowns}
    return _large.Setup(truth, noise | prior)


@quick_compiles_little
def run(quick: bool = False) -> Study:
    problem = setup(samples=12) if quick else setup()
    study = Study(
        "Column with a side rectifier",
        "A stand-in column of 42 + 11 stages splits methanol, ethanol and propanol. It has ten thermometers (0.1 K). "
        "The feed's composition and the vapour that the side rectifier takes are unknown, and step away from their "
        "nominal values at time 0. Time is in min, and the RMSE in mole fractions.",
    )
    histories = _large.compare(study, problem, [*TRUE, "ethanol_53"])
    kinds = {"methanol": "methanol", "ethanol": "ethanol", "T": "temperature, K"}
    _large.profiles(study, problem, histories, kinds, "stage (43 to 53: side rectifier)")
    return study
