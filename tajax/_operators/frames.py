"""How the user's vectors are shaped, and the way from there to a block of rows and back."""

import abc
import math
from dataclasses import dataclass
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, PyTree, Shaped

from tajax._blocks.vectors import Block, real_dtype


class Frame(abc.ABC):
    """The shape of b, or of x. It is static: it holds no array."""

    @abc.abstractmethod
    def to_rows(self, value: PyTree, name: str) -> Block:
        """The block that holds `value`. An error calls the value `name`."""

    @abc.abstractmethod
    def from_rows(self, rows: Block) -> PyTree:
        """The inverse of `to_rows`."""

    @abc.abstractmethod
    def spread(self, weights: PyTree) -> Float[Array, " size"]:
        """The user's weights, as one for each entry of a row."""

    @property
    def columns(self) -> tuple[int, ...]:
        """(k,) if the user gave k right-hand sides, and otherwise ()."""
        return ()

    def per_column(self, values: Shaped[Array, "k ..."]) -> Array:
        """One result for each row of a block, as the user gets it: without k for a single b."""
        return values if self.columns else values[0]


@dataclass(frozen=True)
class ColumnsFrame(Frame):
    """A vector of shape (size,), or k of them as the columns of a (size, k) array."""

    shape: tuple[int, ...]
    dtype: np.dtype

    def to_rows(self, value: Array, name: str) -> Block:
        value = _checked(value, self.shape, self.dtype, name).astype(self.dtype)
        return value[None] if value.ndim == 1 else value.T

    def from_rows(self, rows: Block) -> Array:
        return rows[0] if len(self.shape) == 1 else rows.T

    def spread(self, weights: Array) -> Float[Array, " size"]:
        dtype = real_dtype(self.dtype)
        return _checked(weights, self.shape[:1], dtype, "weights").astype(dtype)

    @property
    def columns(self) -> tuple[int, ...]:
        return self.shape[1:]


@dataclass(frozen=True)
class TreeFrame(Frame):
    """A pytree of arrays, laid end to end as one real row.

    A complex leaf gives its real parts and then its imaginary parts. Norms and Re uᴴv are
    unchanged by that, and it lets a map from real to complex numbers be solved like any other.
    """

    structure: Any
    leaves: tuple[jax.ShapeDtypeStruct, ...]
    dtype: np.dtype

    @classmethod
    def of(cls, tree: PyTree, dtype: np.dtype) -> "TreeFrame":
        """The frame of pytrees like `tree`, whose rows have the real `dtype`."""
        leaves, structure = jax.tree.flatten(tree)
        return cls(structure, tuple(jax.ShapeDtypeStruct(x.shape, x.dtype) for x in leaves), dtype)

    @property
    def like(self) -> PyTree:
        """The shapes and dtypes, as the pytree that they describe."""
        return self.structure.unflatten(self.leaves)

    @property
    def size(self) -> int:
        """The length of a row."""
        return sum(math.prod(leaf.shape) * (1 + _is_complex(leaf.dtype)) for leaf in self.leaves)

    def to_rows(self, value: PyTree, name: str) -> Block:
        parts = []
        for given, leaf in zip(self.leaves_of(value, name), self.leaves, strict=True):
            given = _checked(given, leaf.shape, leaf.dtype, name).astype(leaf.dtype)
            parts += [given.real, given.imag] if _is_complex(leaf.dtype) else [given]
        return self._joined(parts)[None]

    def from_rows(self, rows: Block) -> PyTree:
        values, start = [], 0
        for leaf in self.leaves:
            parts = []
            for _ in range(1 + _is_complex(leaf.dtype)):
                stop = start + math.prod(leaf.shape)
                parts.append(rows[0, start:stop].reshape(leaf.shape).astype(real_dtype(leaf.dtype)))
                start = stop
            values.append(jax.lax.complex(*parts) if len(parts) == 2 else parts[0])
        return self.structure.unflatten(values)

    def spread(self, weights: PyTree) -> Float[Array, " size"]:
        parts = []
        for given, leaf in zip(self.leaves_of(weights, "weights"), self.leaves, strict=True):
            given = _checked(given, leaf.shape, self.dtype, "weights")
            parts += [given] * (1 + _is_complex(leaf.dtype))
        return self._joined(parts)

    def leaves_of(self, value: PyTree, name: str) -> list[Array]:
        """The arrays of `value`, which must have this frame's structure."""
        leaves, structure = jax.tree.flatten(value)
        if structure != self.structure:
            raise ValueError(
                f"{name} has the structure {structure}, but the Operator needs {self.structure}."
            )
        return leaves

    def _joined(self, parts: list[Array]) -> Array:
        return jnp.concatenate([part.ravel().astype(self.dtype) for part in parts])


def _is_complex(dtype: np.dtype) -> bool:
    return bool(jnp.issubdtype(dtype, jnp.complexfloating))


def _checked(value: Array, shape: tuple[int, ...], dtype: np.dtype, name: str) -> Array:
    if value.shape != shape:
        raise ValueError(f"{name} has the shape {value.shape}. Give it the shape {shape}.")
    if _is_complex(value.dtype) and not _is_complex(dtype):
        raise TypeError(f"{name} is complex where the system is real. Pass its real part.")
    return jnp.asarray(value)
