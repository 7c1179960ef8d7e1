"""Gram matrices, solvers, linear recurrences and the unitary transform."""
