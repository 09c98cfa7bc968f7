"""Whole problems in the form that multipliers apply to, and the solvers that propose those."""
