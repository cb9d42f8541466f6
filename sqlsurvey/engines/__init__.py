"""Engines parse, render and run SQL. They are the only importers of Jinja and of drivers."""
