"""Derives a step from the compiled forms of d, Ψ and Q where the catalogue has none."""
