"""Is a point in a convex set? The paper's general algorithm, and three kinds of set for it."""
