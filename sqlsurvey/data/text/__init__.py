"""Delimited text files, and the rules that give cells of text their types."""
