"""The three methods, and the one loop that runs them. Nothing here is ever differentiated."""
