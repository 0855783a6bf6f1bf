"""Figures that are worked out from each call's outputs, to take the place of one: a file for each kind."""
