"""Calling a function, a module or a program."""
