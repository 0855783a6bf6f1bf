"""Users' files to named columns."""
