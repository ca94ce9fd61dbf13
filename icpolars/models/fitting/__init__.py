"""Maximum likelihood, variances and tests, as every model does them."""
