"""A Hydra config to a run and its folder."""
