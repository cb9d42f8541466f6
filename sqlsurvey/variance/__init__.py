"""Variance methods. They see a statistic only as its scores, or as its replicates' estimates."""
