"""Speed and memory against other solvers. docs/performance.md gives the method and the commands."""
