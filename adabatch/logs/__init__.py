"""Whether the rows of a log are what a study takes them for: finished, independent calls. No torch."""
