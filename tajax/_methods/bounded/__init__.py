"""Least squares with bounds on x. `route` says which of these files a problem goes through."""
