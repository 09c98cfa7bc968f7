"""What steps cost, in microseconds: estimated from sizes, so that runs do not depend on a clock."""

from cvxunify.methods.objective import Objective


class Costs:
    def __init__(self, objective: Objective) -> None:
        self.column, self.rows = objective.column_cost, objective.lifted_size - objective.size or 1
        self.is_sparse = self.column < self.rows / 4
        self.step = 50 + 5e-4 * objective.work + 0.02 * objective.lifted_size
        """Of a first-order step."""

    def factorised(self, free: int, factorisations: int = 2, fixings: int = 0) -> float:
        """Of a Newton step that forms the Hessian in this many free entries."""
        entries = self.column * free
        each = 0.04 + 5e-3 * entries / self.rows if self.is_sparse else 3e-3 + 2e-5 * free
        factor, fixing = 40 + 5e-3 * free**2 + 1e-5 * free**3, 25 + 5e-4 * free**2
        return 200 + 1.5 * self.step + entries * each + factorisations * factor + fixings * fixing

    def product(self, free: int) -> float:
        """Of one product with that Hessian, by way of the data."""
        return 25 + (1.5e-3 if self.is_sparse else 4e-4) * self.column * free
