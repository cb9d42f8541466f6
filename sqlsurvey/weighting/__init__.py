"""Weighting steps. Each changes the weights, and the scores that standard errors come from."""
