"""Users' arguments, checked and converted once."""
