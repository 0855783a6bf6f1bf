"""One study under many seeds, which advance together where they can."""
