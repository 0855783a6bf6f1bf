"""What was asked and told: the table of calls, the journal and their formats."""
