"""Speed targets and comparisons. Run them all with `python -m benchmarks`."""
