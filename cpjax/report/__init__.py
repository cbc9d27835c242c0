"""Sentences, tables and panels, made from numbers that were computed elsewhere."""
