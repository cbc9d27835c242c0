"""Posterior prediction, and the decisions that follow from it, as numbers. NumPy only."""
