"""Plots: `panels` and `shapes` arrange a report's rows. `figure`, `marks` and `bands` draw them."""
