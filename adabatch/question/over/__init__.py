"""Beliefs about a design, from integrals of a model over the conditions that nobody controls."""
