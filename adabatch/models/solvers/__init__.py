"""The linear algebra of a posterior."""
