"""The verdict, and nothing that merely helps to reach one. docs/proofs.md states the theorem."""
