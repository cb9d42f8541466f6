"""Small tools that know nothing of surveys, and that every other package may use."""
