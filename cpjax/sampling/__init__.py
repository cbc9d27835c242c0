"""The host loop of fits and sweeps, diagnostics, and the stored record of a fit."""
