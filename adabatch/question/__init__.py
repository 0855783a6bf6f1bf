"""Which set is sought: the only code that says which side a point is on, and how surely."""
