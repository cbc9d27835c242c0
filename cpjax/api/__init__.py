"""The front of the package: `fit`, `quadrature`, `simulate`, and the `Fit` that they lead to."""
