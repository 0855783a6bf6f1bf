"""The evidence, its approximations, and the search for its maximum."""
