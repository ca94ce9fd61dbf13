"""The `Fit` that every model gives, and its predictions."""
