"""Learned MHE: a small neural network in place of the solver, wherever it has been trained."""

from mhe.learned.estimator import LearnedMHE

__all__ = ["LearnedMHE"]
