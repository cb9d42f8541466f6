"""How a sample was drawn: the values that describe it, and the files that store them."""

from sqlsurvey.design.values import Design, Replicates, Stage

__all__ = ["Design", "Replicates", "Stage"]
