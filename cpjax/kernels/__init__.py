"""Moves that know no model."""
