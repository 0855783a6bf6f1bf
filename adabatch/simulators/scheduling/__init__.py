"""Which calls run when."""
