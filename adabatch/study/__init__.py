"""The loop: ask, tell, `estimate`, the result and the journal. Import its names from `adabatch`."""
