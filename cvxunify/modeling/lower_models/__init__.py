"""The lower model l_f of each kind of term, as a `Part` of the objective."""
