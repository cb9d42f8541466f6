"""One file for each statistic. It asks for totals, and computes with them as with numbers.

Nothing here knows of designs, variance methods or weighting steps.
"""
