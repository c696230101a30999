"""Blocks of vectors, batches and meshes. Nothing here knows of least squares."""
