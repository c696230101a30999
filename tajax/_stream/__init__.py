"""Rows that arrive in batches: what is kept of them, and the solves on that."""
