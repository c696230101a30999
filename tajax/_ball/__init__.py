"""The minimiser over ‖x‖ ≤ radius.

Where the bound binds, the minimiser is the solution for the ridge λ + μ, with the multiplier μ > 0
that makes ‖x‖ = radius. Each column has its own μ.
"""
