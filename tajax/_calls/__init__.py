"""The public functions that solve: each reads its arguments and assembles its result."""
