"""The generic path: subproblems for a conic solver."""
