"""The loop, its stopping rules, and a file for each method."""
