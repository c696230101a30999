"""Fifteen matrices of the kinds that training loops and regressions make, with their targets.

`real_system(name)` gives A and b in float64, with a column of b for each target. The handwritten
digits, the breast cancer table and the diabetes table are the public data sets that scikit-learn
ships. The other inputs are simulated.
"""

from collections.abc import Callable, Sequence
from functools import cache, partial

import numpy as np
from numpy.random import Generator
from scipy.spatial.distance import cdist
from sklearn import datasets, preprocessing

System = tuple[np.ndarray, np.ndarray]


@cache
def digits() -> System:
    """1797 images of 64 pixels in [0, 1], and their one-hot labels."""
    images, classes = datasets.load_digits(return_X_y=True)
    return images / 16, np.identity(10)[classes]


def _layer(rng: Generator, inputs: np.ndarray, width: int, gain: float = 1.0) -> np.ndarray:
    fan_in = inputs.shape[1]
    return inputs @ rng.normal(0, gain / np.sqrt(fan_in), (fan_in, width))


def _relu(rng: Generator, widths: Sequence[int], rows: int | None = None) -> System:
    """The digits through an untrained ReLU network with He's initialisation."""
    features, labels = (array[:rows] for array in digits())
    for width in widths:
        features = _layer(rng, features, width, np.sqrt(2)).clip(min=0)
    return features, labels


def _tanh(rng: Generator, widths: Sequence[int], rows: int | None = None) -> System:
    """Small weights keep tanh nearly linear, so the spectrum drops after the pixels' rank."""
    features, labels = (array[:rows] for array in digits())
    for width in widths:
        features = np.tanh(_layer(rng, features, width, 0.3))
    return features, labels


def _bottleneck(rng: Generator) -> System:
    pixels, labels = digits()
    return np.tanh(_layer(rng, _layer(rng, pixels, 16), 512)), labels


def _surface(rng: Generator, count: int) -> System:
    """Points of a square, and the noisy height of a smooth surface over each."""
    points = rng.uniform(-1, 1, (count, 2))
    heights = np.sin(3 * points[:, 0]) * np.cos(2 * points[:, 1]) + rng.normal(0, 0.01, count)
    return points, heights[:, None]


def _tanh_basis(rng: Generator) -> System:
    points, heights = _surface(rng, 2000)
    return np.tanh(points @ rng.normal(0, 2, (2, 256)) + rng.normal(size=256)), heights


def _fourier_basis(rng: Generator) -> System:
    points, heights = _surface(rng, 2000)
    return np.cos(points @ rng.normal(0, 3, (2, 512)) + rng.uniform(0, 2 * np.pi, 512)), heights


def _kernel(rng: Generator) -> System:
    points, heights = _surface(rng, 1000)
    return np.exp(-10 * cdist(points, points, "sqeuclidean")), heights


def _reservoir(rng: Generator) -> System:
    """An echo state network's 300 units over 3000 times, and the signal's next value."""
    units, warm_up, kept = 300, 100, 3000
    recurrent = rng.normal(size=(units, units))
    recurrent *= 0.9 / max(abs(np.linalg.eigvals(recurrent)))
    incoming = rng.normal(0, 0.5, units)
    times = np.arange(warm_up + kept + 1)
    signal = np.sin(0.1 * times) * np.cos(0.037 * times)
    states = np.zeros((len(times), units))
    for time in times[1:]:
        states[time] = np.tanh(recurrent @ states[time - 1] + incoming * signal[time - 1])
    return states[-kept:], signal[-kept:, None]


def _cancer(rng: Generator) -> System:
    table, benign = datasets.load_breast_cancer(return_X_y=True)
    return np.column_stack([table, np.ones(len(table))]), benign[:, None].astype(float)


def _quadratic(rng: Generator) -> System:
    """Every product of the diabetes table's columns. One has two values, so the rank is 65."""
    table, progression = datasets.load_diabetes(return_X_y=True, scaled=False)
    return preprocessing.PolynomialFeatures(degree=2).fit_transform(table), progression[:, None]


def _houses(rng: Generator, districts: int = 0) -> System:
    """Prices from columns in their own units. The districts' columns sum to the intercept's."""
    count = 500
    columns_and_prices = [
        (rng.normal(1800, 500, count), 120),  # floor area
        (rng.integers(1, 6, count), 9e3),  # bedrooms
        (rng.integers(1950, 2021, count), 800),  # year built
        (rng.normal(7e4, 2e4, count), 0.5),  # local income
        (rng.integers(2, size=count), 2e4),  # garage
        (np.ones(count), -1.5e6),
    ]
    noise = rng.normal(0, 5e3, count)
    if districts:
        district = rng.integers(districts, size=count)
        columns_and_prices += [(district == one, rng.normal(0, 1e4)) for one in range(districts)]
    columns, prices = zip(*columns_and_prices, strict=True)
    table = np.column_stack(columns)
    return table, (table @ prices + noise)[:, None]


REAL_MATRICES: dict[str, Callable[[Generator], System]] = {
    "digit pixels": lambda rng: digits(),
    "ReLU features": partial(_relu, widths=[512, 512]),
    "deep ReLU features": partial(_relu, widths=8 * [256]),
    "tanh features, small weights": partial(_tanh, widths=[512, 512]),
    "tanh features, bottleneck": _bottleneck,
    "wide ReLU features": partial(_relu, widths=[512, 1024], rows=100),
    "wide tanh features": partial(_tanh, widths=[512, 1024], rows=300),
    "random tanh basis": _tanh_basis,
    "random Fourier basis": _fourier_basis,
    "Gaussian kernel": _kernel,
    "reservoir states": _reservoir,
    "raw cancer table": _cancer,
    "raw quadratic table": _quadratic,
    "raw house table": _houses,
    "raw house table, one-hot": partial(_houses, districts=5),
}


def real_system(name: str, seed: int = 0) -> System:
    """A and b for a name in `REAL_MATRICES`, as new arrays."""
    A, b = REAL_MATRICES[name](np.random.default_rng(seed))
    return A.copy(), b.copy()
