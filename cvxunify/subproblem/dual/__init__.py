"""Steps on the dual: any ψ that is a closed form plus functions of affine maps."""
