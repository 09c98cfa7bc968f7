"""The paper: ψ_k, the step, schedules, the step test, Methods A, B and C, and their relatives."""
