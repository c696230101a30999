"""Factorisations of A that turn its ellipsoid into a ball."""
