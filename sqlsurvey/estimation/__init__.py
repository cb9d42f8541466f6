"""Carry out a call: fit its statistics, have their variances found, and make its result."""
