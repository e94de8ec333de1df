"""The one solver: a loop over levels that fits the unknowns and their variances, and the posterior of that fit."""
