"""What was asked and told: the ledger, the journal and their formats."""
