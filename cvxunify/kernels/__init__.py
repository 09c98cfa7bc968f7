"""Minimisers of subproblems, on arrays alone: closed forms, mirror maps and dual methods."""
