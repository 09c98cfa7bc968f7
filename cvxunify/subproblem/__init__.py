"""Solvers for argmin ψ: closed forms, derived mirror maps, dual steps and conic solvers."""
