"""The causal FIR filter that minimises a quadratic cost, given its spectra.

With the filter W as (L, R) in each bin, the cost and its normal equations are

    J(W) = Σ_ω tr(Wᴴ A W S_xx) + 2 Re tr(Wᴴ B)        [A W S_xx]₊ = -[B]₊

where [·]₊ keeps the filter's lags. For the power in the region, A = Gᴴ G and B = Gᴴ S_dx.
"""

import math
from itertools import islice

import numpy as np

from ...control.broadband.kronecker import improving_filters
from ...scene.base.checks import TINY, Array

_MOST_ITERATIONS = 128  # set by hand: twice as many gain under 0.05 dB in a car
_FIRST_TEST = 8  # iterations; the gains of the first few are too uneven to judge by
_SETTLED = 0.01  # of the residual, or 0.04 dB: the iterations end when their later half gained less
_MODEL_WORK = 1e9  # operations for each model of the preconditioner; set by hand, to about a tenth of a second
_SILENT = 1e-24  # of the strongest reference's power; below this a reference holds only rounding errors
_LEAST_RESIDUAL = 1e-7  # of the primary noise: 10 dB below the deepest level that a budget shows by default


def traces(matrices: Array) -> Array:
    return np.einsum("fii->f", matrices).real


def on_grid(responses: Array, size: int) -> Array:
    """From (output, input, tap) to (frequency, output, input), exactly, even if the responses are longer."""
    padded = np.pad(responses, [(0, 0), (0, 0), (0, -responses.shape[-1] % size)])
    wrapped = padded.reshape(*responses.shape[:2], -1, size).sum(axis=2)
    return np.ascontiguousarray(np.moveaxis(np.fft.rfft(wrapped), -1, 0))


def delay(samples: int, size: int) -> Array:
    """Its response on an FFT of `size`, (frequency, 1, 1)."""
    return np.exp(-2j * np.pi * np.fft.rfftfreq(size) * samples)[:, None, None]


def equalizing_gains(references: Array) -> Array:
    """Gains that give all references the same power. The optimum stays, but a ridge no longer drowns a weak one."""
    powers = np.einsum("frr->r", references).real
    return np.where(powers > _SILENT * powers.max(), powers + TINY, np.inf) ** -0.5


def wiener_filter(
    quadratic: Array, linear: Array, references: Array, taps: int, *, residual: float, ridge: float = 0.0
) -> Array:
    """W as (L, R, tap), from A, B and S_xx, with `ridge` times the energy of its coefficients added to the cost.

    `residual` is about the least share of the primary noise's power that can be left. It sets the precision.
    """
    # A gain on a reference would change what the ridge means.
    gains = np.ones(references.shape[1]) if ridge else equalizing_gains(references)
    right = -np.fft.irfft(linear * gains, axis=0)[:taps]
    loudspeaker_order, reference_order = (
        min((taps - 1) // 2, int(math.sqrt(_MODEL_WORK / (3 * channels**3)))) for channels in right.shape[1:]
    )
    improving = improving_filters(
        quadratic, references * gains * gains[:, None], right, (loudspeaker_order, reference_order), ridge
    )
    solution = np.zeros_like(right)
    gained = [0.0]
    for improved, gain in islice(improving, _MOST_ITERATIONS):
        solution = improved
        gained.append(gained[-1] + gain)
        recent_gain = gained[-1] - gained[len(gained) // 2]
        if len(gained) > _FIRST_TEST and recent_gain < _SETTLED * max(residual, _LEAST_RESIDUAL) * gained[-1]:
            break
    return np.moveaxis(solution * gains, 0, -1)
