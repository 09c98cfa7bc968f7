"""Factorisations, decompositions and roots, and one model of what they cost."""
