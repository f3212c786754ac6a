"""Recursive Bayesian filters, on the same calls as MHE."""
