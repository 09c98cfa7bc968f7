"""Hands a whole `Program` to the solvers, and brings their answers back."""
