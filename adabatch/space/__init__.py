"""The inputs and their law: the only map between the user's units and the model's."""
