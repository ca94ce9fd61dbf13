"""The likelihoods of the illness-death model, and its nonparametric maximum."""
