"""Array and random-number primitives that stay fast under `vmap` on a CPU."""
