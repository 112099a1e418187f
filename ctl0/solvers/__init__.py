"""The problem, and the solvers that weigh its data term against a prior."""
