"""Terms, scans and scores, which connect statistics, variance methods and weighting steps.

A statistic asks for weighted totals of terms, and returns values with their scores. A weighting
step changes weights and scores. A variance method turns scores into variances. None of the three
knows the others.
"""
