"""The loop of a solve, and the questions that it asks after each step."""
