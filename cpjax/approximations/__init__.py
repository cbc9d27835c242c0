"""Approximations to a density of a few dimensions. Each gives a `base.Proposal`."""
