"""Padded 3x3 convolutions by Winograd's minimal filtering (Lavin and Gray, CVPR, 2016).

A correlation of 6 samples with 3 taps is the transpose of a product of polynomials, and that follows from their values
at 6 points: y = A' ((G w) * (B' x)). In two dimensions a tile of 4 x 4 outputs then takes 36 products over features,
not 144.
"""

import math

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from eegjax.models.fast.product import features_last, materialize
from eegjax.models.layers import Maps

Kernel3x3 = Float[Array, "3 3 in out"]

# Tiles of 4 round about three times as much as a direct sum, which would move values across the ReLUs that follow.
# Tiles of 2 do not, and take 16 products for 36.
_FORWARD_TILE, _BACKWARD_TILE = 2, 4
_POINTS = (0, 1, -1, 2, -0.5, -2, 0.5)  # The last point is infinity. Small ones round less.


def toom_cook(tile: int, taps: int) -> list[np.ndarray]:
    """Returns A, G and B' in one dimension. The first two evaluate polynomials, and B interpolates one."""
    span = tile + taps - 1
    of_tile, of_filter, of_patch = (
        np.vstack([np.vander(_POINTS[: span - 1], size, increasing=True), np.eye(size)[-1]])
        for size in (tile, taps, span)
    )
    return [of_tile, of_filter, np.linalg.inv(of_patch).T]


def _transforms(tile: int) -> list[np.ndarray]:
    return [np.kron(one, one).astype(np.float32) for one in toom_cook(tile, 3)]


def correlate_3x3(x: Maps, weight: Float[Array, "out in 3 3"]) -> Maps:
    """Cross-correlates with a padding of 1."""
    return _correlate(x, weight.transpose(2, 3, 1, 0))


def _transformed(
    example: Float[Array, "feature row column"], matrix: np.ndarray, tile: int
) -> Float[Array, "point tile feature"]:
    """Returns `matrix` times each flattened tile. If `matrix` has more columns, the tiles include a margin."""
    size, (features, *sides) = math.isqrt(matrix.shape[1]), example.shape
    margin, image = (size - tile) // 2, features_last(example)
    image = materialize(jnp.pad(image, [*((margin, margin + -side % tile) for side in sides), (0, 0)]))
    rows, columns = (np.add.outer(np.arange(size), np.arange(0, side, tile)) for side in sides)
    places = rows[:, None, :, None] * image.shape[1] + columns[None, :, None, :]
    squares = image.reshape(-1, features).at[places.ravel()].get(mode="promise_in_bounds")
    return (matrix @ squares.reshape(size * size, -1)).reshape(len(matrix), -1, features)


@jax.custom_vjp
def _correlate(x: Maps, weight: Kernel3x3) -> Maps:
    return _by_tiles(x, weight, _FORWARD_TILE)


def _by_tiles(x: Maps, weight: Kernel3x3, tile: int) -> Maps:
    of_tile, of_filter, of_patch = _transforms(tile)
    filters, (rows, columns) = (of_filter @ weight.reshape(9, -1)).reshape(-1, *weight.shape[2:]), x.shape[2:]

    def one_example(example: Array) -> Array:
        tiles = of_tile.T @ (_transformed(example, of_patch, tile) @ filters).reshape(len(filters), -1)
        tiles = tiles.reshape(tile, tile, -(-rows // tile), -1, weight.shape[3]).transpose(2, 0, 3, 1, 4)
        image = materialize(tiles.reshape(len(tiles) * tile, -1, weight.shape[3])[:rows, :columns])
        return materialize(image.reshape(rows * columns, -1).T).reshape(-1, rows, columns)

    return jax.lax.map(one_example, x)


def _backward(saved: tuple[Maps, Kernel3x3], d_output: Maps) -> tuple[Maps, Kernel3x3]:
    (x, weight), (of_tile, of_filter, of_patch) = saved, _transforms(_BACKWARD_TILE)

    def add_example(total: Array, pair: tuple[Array, Array]) -> tuple[Array, None]:
        patches, tiles = _transformed(pair[0], of_patch, _BACKWARD_TILE), _transformed(pair[1], of_tile, _BACKWARD_TILE)
        return total + patches.mT @ tiles, None

    d_filters = jax.lax.scan(add_example, jnp.zeros((len(of_filter), *weight.shape[2:])), (x, d_output))[0]
    d_weight = (of_filter.T @ d_filters.reshape(len(d_filters), -1)).reshape(weight.shape)
    return _by_tiles(d_output, weight[::-1, ::-1].swapaxes(2, 3), _BACKWARD_TILE), d_weight


_correlate.defvjp(lambda x, weight: (_correlate(x, weight), (x, weight)), _backward)
