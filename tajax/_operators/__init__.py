"""A x and Aᴴ y for each kind of A. Nothing here knows how a system is solved."""
