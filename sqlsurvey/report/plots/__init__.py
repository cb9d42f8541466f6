"""Plots: `panels` arranges the rows of a report, and `figure` and `marks` draw the panels."""
