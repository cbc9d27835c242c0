"""The runner, diagnostics, and the fit with its file."""
