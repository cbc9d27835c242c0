"""Approximations to a density of a few dimensions, for use as proposals and preconditioners.

`laplace` fits at the mode, `student_t` by adaptive importance sampling, and `tabulated` from the
density along some axes. `importance` estimates the evidence from a Student t fit.
"""
