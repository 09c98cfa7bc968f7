"""Checks formulas and declarations against independent references."""

from cvxunify.lab.verify.declarations import verify_model, verify_oracle, verify_sigma
from cvxunify.lab.verify.formulas import verify, verify_prox

__all__ = ["verify", "verify_model", "verify_oracle", "verify_prox", "verify_sigma"]
