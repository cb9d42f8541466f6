"""From estimates and their variances to limits, tests, design effects and the result's table."""
