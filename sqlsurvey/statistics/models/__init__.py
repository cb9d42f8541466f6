"""Regression. A model is a statistic like any other: passes over the rows, then values and scores.

The rows are grouped into cells by domain and by the categorical predictors. Each pass sums products
of the numeric predictors only, and Python spreads those over the model's coefficients.
"""
