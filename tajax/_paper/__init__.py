"""The paper's other algorithms: membership in a convex set, bisection on the radius, traces."""
