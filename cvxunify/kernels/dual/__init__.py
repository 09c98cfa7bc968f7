"""Minimises a closed form plus Σ g_i(A_i x + b_i) through its dual."""
