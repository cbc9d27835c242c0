"""Moves on a partition of a window, for any density that is a product over its segments."""
