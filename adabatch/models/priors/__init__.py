"""Kernels, their hyperparameters, and links."""
