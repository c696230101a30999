"""JAX's transformations × the kinds of A × the options of `solve`, pairwise, against NumPy.

To add an option, give it a line in `FACTORS`, its value in `OPTIONS`, and its meaning in `oracle`.
The rows are chosen so that every two choices meet, unless `APART` says that they cannot.
"""

import contextlib
import itertools

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.optimize
from jax.experimental.sparse import BCOO

import tajax
from tests.oracles import along, constrained, minimiser, pairing, random_like

M, N = 6, 3
rng = np.random.default_rng(0)
# A is `left @ RIGHT[rank]`, so that a change of `left` keeps its rank.
POINT = {"left": rng.standard_normal((M, N)), "b": 3 * rng.standard_normal(M)}
RIGHT = {"full": np.eye(N), "deficient": np.array([[1.0, 0, 1], [0, 1, 2], [0, 0, 0]])}
OTHER, STEP, COTANGENT = random_like(rng, POINT), random_like(rng, POINT), rng.standard_normal(N)
BATCH = jax.tree.map(lambda *items: np.stack(items), POINT, OTHER)

OPTIONS = {
    "ridge": 0.3,
    "feature ridge": np.array([0.3, 0.01, 2]),
    "weights": np.array([1.0, 0, 2, 0.5, 3, 1]),
    "target weights": np.array([[1.0, 0, 2, 0.5, 3, 1], [0, 1, 1, 1, 0, 2]]).T,
    "x0": np.array([0.1, -0.2, 0.05]),
    "radius": 0.4,
    "bounds": (-0.3, np.array([0.2, 5.0, 0.3])),
    "equality": (np.array([[1.0, -1, 0.5]]), np.array([0.2])),
    "preconditioner": lambda x: np.array([1.0, 0.5, 2.0]) * x,
}
KINDS = {
    "dense": lambda A: A,
    "prepared": tajax.prepare,
    "sparse": lambda A: BCOO((A.ravel(), np.argwhere(np.ones((M, N)))), shape=(M, N)),
    "operator": lambda A: tajax.Operator(lambda x: A @ x, jnp.zeros(N)),
}


def ours(A, b, options, context, **static):
    """With weights for each target, b is the first of two columns."""
    named = {name.split()[-1]: value for name, value in options.items()}
    if "target weights" in options:
        b = jnp.stack([b, 2 * b], axis=1)
        for name in {"feature ridge", "x0"} & set(options):
            named[name.split()[-1]] = np.tile(options[name], (2, 1)).T
    with context or contextlib.nullcontext():
        x = tajax.solve(A, b, **static, **named).x
    return x[:, 0] if x.ndim == 2 else x


def oracle(A, b, options):
    """Weights and ridges become rows."""
    weights = options.get("target weights", np.c_[options.get("weights", np.ones(M))])[:, 0]
    ridge = options.get("ridge", options.get("feature ridge", 0))
    A = np.vstack([np.sqrt(weights)[:, None] * A, np.sqrt(ridge) * np.eye(N)])
    b, x0 = np.pad(np.sqrt(weights) * b, (0, N)), options.get("x0", np.zeros(N))
    if "equality" in options:
        C, d = options["equality"]
        return x0 + constrained(A, b - A @ x0, C, d - C @ x0)
    if "bounds" in options:
        bounds = tuple(np.broadcast_to(side, N) for side in options["bounds"])
        return scipy.optimize.lsq_linear(A, b, bounds, "bvls", tol=1e-15).x
    return minimiser(A, b, x0=x0, radius=options.get("radius", np.inf))


def each(exact):
    return np.stack([exact(POINT), exact(OTHER)])


def slope(exact):
    return along(exact, POINT, STEP, step=1e-4)


def vmap(solve, exact):
    return jax.jit(jax.vmap(solve))(BATCH), each(exact)


def jvp(solve, exact):
    return jax.jit(lambda point: jax.jvp(solve, (point,), (STEP,))[1])(POINT), slope(exact)


def grad_of_scan(solve, exact):
    def loss(points):
        return jax.lax.map(jax.checkpoint(solve), points)[0] @ COTANGENT

    gradient = jax.tree.map(lambda part: part[0], jax.jit(jax.grad(loss))(BATCH))
    return pairing(gradient, STEP), slope(exact) @ COTANGENT


def transpose(solve, exact):
    transposed = jax.linear_transpose(lambda b: solve(POINT | {"b": b}), POINT["b"])
    inverse = np.stack([exact(POINT | {"b": b}) for b in np.eye(M)])
    return jax.jit(transposed)(COTANGENT)[0], inverse @ COTANGENT


def shard_map(solve, exact):
    """Even on one device, the arguments have types that vary."""
    mesh = jax.make_mesh((1,), ("devices",), (jax.sharding.AxisType.Auto,))
    specs = {"in_specs": jax.P("devices"), "out_specs": jax.P("devices")}
    return jax.jit(jax.shard_map(solve, mesh=mesh, **specs))(POINT), exact(POINT)


def export(solve, exact):
    specs = jax.export.symbolic_args_specs((BATCH,), "items, ...")
    exported = jax.export.export(jax.jit(jax.vmap(solve)))(*specs)
    return exported.call(BATCH), each(exact)


@contextlib.contextmanager
def all_switches():
    with (
        jax.transfer_guard("disallow"),
        jax.debug_nans(True),
        jax.debug_infs(True),
        jax.disable_jit(),
        jax.checking_leaks(),
    ):
        yield


def switches(solve, exact):
    return solve(jax.device_put(POINT), all_switches()), exact(POINT)


TRANSFORMATIONS = [vmap, jvp, grad_of_scan, transpose, shard_map, export, switches]
TRANSFORMATIONS = {function.__name__: function for function in TRANSFORMATIONS}

# A row takes one choice from each line. None leaves an option out.
FACTORS = [
    list(TRANSFORMATIONS),
    list(KINDS),
    ["full", "deficient"],
    [None, "radius", "bounds", "equality", "preconditioner"],
    [None, "ridge", "feature ridge"],
    [None, "weights", "target weights"],
    [None, "x0"],
]
APART = [
    # x is not linear in b
    *({"transpose", option} for option in ("x0", "radius", "bounds", "equality")),
    {"operator", "target weights"},  # its weights are always shaped like its b
    *({"deficient", option} for option in ("bounds", "preconditioner")),  # x is not the shortest
]


def pairs_in(row):
    return {frozenset(pair) for pair in itertools.combinations(filter(None, row), 2)}


def pairwise_rows():
    """Greedily, the row with the most pairs that are still missing, and then the fewest options."""
    rows = (row for row in itertools.product(*FACTORS))
    pairs = {row: pairs_in(row) for row in rows if pairs_in(row).isdisjoint(map(frozenset, APART))}
    missing = set().union(*pairs.values())
    while missing:
        best = max(pairs, key=lambda row: (len(pairs[row] & missing), row.count(None)))
        missing -= pairs[best]
        yield tuple(filter(None, best))


@pytest.mark.thorough(after=2)
@pytest.mark.parametrize("row", list(pairwise_rows()), ids="-".join)
def test_a_transformed_solve_agrees_with_numpy(row):
    transformation, kind, rank, *names = row
    options = {name: OPTIONS[name] for name in names}
    static = {"on_failure": "nan" if transformation == "export" else "raise"}

    def solve(point, context=None):
        A = KINDS[kind](point["left"] @ RIGHT[rank])
        return ours(A, point["b"], options, context, **static)

    def exact(point):
        return oracle(point["left"] @ RIGHT[rank], point["b"], options)

    found, expected = TRANSFORMATIONS[transformation](solve, exact)
    np.testing.assert_allclose(found, expected, rtol=1e-8, atol=1e-9)


@pytest.mark.thorough(after=1)
@pytest.mark.parametrize("transformation", TRANSFORMATIONS)
def test_so_does_a_float32_sparse_solve_whose_default_is_a_factor(transformation):
    def solve(point, context=None):
        A = KINDS["sparse"]((point["left"] @ RIGHT["deficient"]).astype(np.float32))
        b = point["b"].astype(np.float32)
        with context or contextlib.nullcontext():
            x = tajax.solve(A, b, on_failure="nan").x
        return x.astype(float)

    def exact(point):
        return oracle(point["left"] @ RIGHT["deficient"], point["b"], {})

    np.testing.assert_allclose(*TRANSFORMATIONS[transformation](solve, exact), rtol=1e-4, atol=1e-5)
