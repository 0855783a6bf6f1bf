"""Formulas in text: their trees and their values. None is ever run as code."""
