"""Level sets of noisy simulators, by Gaussian processes with adaptive replication."""
