"""The calls that every estimator shares: a sample, a log, and what each kind of estimator offers."""
