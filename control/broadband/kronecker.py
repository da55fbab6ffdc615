"""Solving the normal equations of large multichannel FIR filters, without forming their blocks.

With the filter W as (L, R) in each bin, the paths' Gram matrix G, (L, L), and the references' spectral matrix S,
(R, R), the equations are

    [G W S]₊ = b

where [·]₊ keeps the lags 0 to I - 1. Their matrix is block Toeplitz, with the spectrum G ⊗ Sᵀ, so the recursion in
`toeplitz.py` would take I² (L R)³ operations. Here it runs on G and on Sᵀ apart, which takes I² (L³ + R³).

That gives autoregressive models of G and of Sᵀ, whose orders add up to less than I. The Kronecker products of their
predictors are the predictors of the models' product. So the Gohberg-Semencul formula gives the exact inverse for that
product, with a factor on each side of W in every bin. This inverse preconditions conjugate gradients. Unlike a
circulant one, it allows for both ends of the filter. The scheme is this project's own.
"""

from collections.abc import Iterator

import numpy as np
from scipy.fft import next_fast_len

from ...scene.base.checks import Array
from .toeplitz import RECURSION_RIDGE, RIDGE, predictors


def improving_filters(
    gram: Array, references: Array, right: Array, orders: tuple[int, int], ridge: float = 0.0
) -> Iterator[tuple[Array, float]]:
    """Each iteration's W, (I, L, R), and by how much it lowered wᵀT w - 2 bᵀw. It ends when nothing is left to gain.

    `gram` and `references` have the bins of an FFT as their first axis. `orders` are those of their models. `ridge` is
    added to the diagonal of T.
    """
    taps = len(right)
    size = 2 * (len(gram) - 1)
    ridge += RIDGE * np.max(_traces(gram) * _traces(references))
    if not ridge > 0:
        return
    inverse = _KroneckerInverse(gram, references, taps, orders)
    solution = np.zeros_like(right)
    residual = right
    direction = inverse.solve(residual)
    norm = np.vdot(residual, direction)
    while norm > 0:
        product = np.fft.irfft(gram @ np.fft.rfft(direction, size, axis=0) @ references, axis=0)[:taps]
        product += ridge * direction
        step = norm / np.vdot(direction, product)
        solution = solution + step * direction
        yield solution, float(step * norm)

        residual = residual - step * product
        preconditioned = inverse.solve(residual)
        last_norm = norm
        norm = np.vdot(residual, preconditioned)
        direction = preconditioned + norm / last_norm * direction


class _KroneckerInverse:
    """As `ToeplitzInverse`, for the product of the two models."""

    def __init__(self, gram: Array, references: Array, taps: int, orders: tuple[int, int]) -> None:
        self._size = size = 2 * next_fast_len(taps, real=True)
        left_forward, left_backward = _whitening_filters(gram, orders[0], size)
        right_forward, right_backward = _whitening_filters(references.swapaxes(1, 2), orders[1], size)
        # B↓ has its identity block at lag I.
        shift = np.exp(-2j * np.pi * np.fft.rfftfreq(size) * (taps - sum(orders)))
        left_backward *= shift[:, None, None]
        self._terms = (1, left_forward, right_forward), (-1, left_backward, right_backward)

    def solve(self, right: Array) -> Array:
        size = self._size
        taps = len(right)
        conjugate = np.fft.rfft(right, size, axis=0).conj()
        total = np.zeros_like(conjugate)
        for sign, on_left, on_right in self._terms:
            correlated = np.fft.irfft((on_left.swapaxes(1, 2) @ conjugate @ on_right).conj(), axis=0)[:taps]
            total += sign * (on_left @ np.fft.rfft(correlated, size, axis=0) @ on_right.swapaxes(1, 2))
        return np.fft.irfft(total, axis=0)[:taps]


def _whitening_filters(spectra: Array, order: int, size: int) -> list[Array]:
    """The forward and backward predictors, each times E^-½, in the bins of an FFT of `size`."""
    lags = np.fft.irfft(spectra, axis=0)[: order + 1].copy()
    ridge = RECURSION_RIDGE * _traces(spectra).max()
    lags[0] += ridge * np.eye(lags.shape[1])
    filters = []
    for blocks, error in predictors(lags):
        powers, modes = np.linalg.eigh(error)
        whitening = modes / np.sqrt(np.maximum(powers, ridge))  # E is at least the ridge, but for rounding
        filters.append(np.ascontiguousarray(np.fft.rfft(blocks @ whitening, size, axis=0)))
    return filters


def _traces(spectra: Array) -> Array:
    return np.abs(np.trace(spectra, axis1=1, axis2=2))
