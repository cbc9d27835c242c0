"""Letting several processes use one GPU. Nothing here imports JAX."""

import os


def share_accelerators() -> None:
    """Make this process, and any that it starts, take a GPU's memory only as it is needed.

    JAX would otherwise reserve three quarters of the card for the first process. The setting is
    read at JAX's first computation, and a value that the user has set is kept.
    """
    os.environ.setdefault("XLA_PYTHON_CLIENT_PREALLOCATE", "false")
