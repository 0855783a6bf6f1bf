"""A fitted model to volumes, sets and checks."""
