"""Finished tables: variables one way and stacked breakdowns the other, with totals and tests."""
