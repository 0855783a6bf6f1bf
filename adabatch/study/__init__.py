"""The loop: `Study`, `estimate` and the planner. Import its names from `adabatch`."""
