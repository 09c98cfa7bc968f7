"""One model of what work costs, in seconds on an ordinary core.

The factors were fitted to measured solves. Estimates come from sizes alone, so that no choice
depends on a clock.
"""

FLOP = 6e-11  # a multiplication in BLAS
ENTRY = 1e-9  # a multiplication in a sparse product
MOVE = 4e-9  # an entry that is moved by index
ROW = 1e-8  # the vector work on one row in a step
DECOMPOSITION = 1e-9  # of a spectrum, over the cube of its order
SPARSE_FACTOR = 1.5e-6  # an entry of a sparse matrix that SuperLU factorises with ordinary fill
