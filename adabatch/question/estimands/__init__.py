"""What a limit or a cost can be put on: a file for each kind of figure."""
