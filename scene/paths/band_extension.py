"""Primary paths above the band in which a model gives them.

Measured responses end at half their sample rate, but the noise does not. Sound up there is not controlled, so only its
power matters. Each path is taken to go on with the mean power gain of its highest known octave, at the delay of its
peak. That is exact in free field, and right on average in a room whose absorption does not change with frequency.

A duct or a window gives higher frequencies only with much work, so a recording's paths are extended there too.
"""

import math

import numpy as np

from ..acoustics.model import Acoustics
from ..acoustics.sampling import USABLE_BAND, Spectra, resample_responses
from ..acoustics.scatterers import WithScatterers
from ..base.checks import Array

# Hz. The work for a sphere grows with the cube of the rate, so it gets more than this only if the scene's rate is more.
_SCATTERING_RATE = 8000.0
_ROUNDING = 1 + 1e-12  # measurements are valid up to just below half their rate


def modelled_rate(acoustics: Acoustics, scene_rate: float, wanted_rate: float) -> float:
    """The highest rate, up to the wanted one, at which to ask the model for its responses."""
    highest = acoustics.valid_band[1]
    if acoustics.known_frequencies is not None:
        # Transfer functions hold up to their last line, which must then lie in the usable band.
        highest *= 0.5 / USABLE_BAND
    rate = wanted_rate if 2 * highest >= wanted_rate else math.floor(2 * highest * _ROUNDING)
    if isinstance(acoustics, WithScatterers):
        rate = min(rate, max(scene_rate, _SCATTERING_RATE))
    return rate


def quick_rate(acoustics: Acoustics, control_rate: float) -> float:
    """The highest rate that is worth its work for a recording, of which only the controlled band must be exact."""
    return max(control_rate, acoustics._quick_rate)


def extended(responses: Array, old_rate: float, new_rate: float) -> Array:
    """Responses (..., tap) at a rate that is at least as high, and filled up to its usable band."""
    if old_rate == new_rate:
        return responses
    taps = math.ceil(responses.shape[-1] * new_rate / old_rate)
    resampled = resample_responses(responses, old_rate, new_rate, taps)
    transform = Spectra(taps, new_rate)
    spectra = transform.of(resampled)
    frequencies = transform.frequencies
    edge = USABLE_BAND * old_rate
    in_top_octave = (frequencies > edge / 2) & (frequencies <= edge)
    gains = np.sqrt(np.mean(np.abs(spectra[in_top_octave]) ** 2, axis=0))
    delays = np.abs(resampled).argmax(axis=-1) / new_rate
    is_above = frequencies > edge
    spectra[is_above] = gains * np.exp(-2j * np.pi * np.multiply.outer(frequencies[is_above], delays))
    return transform.responses(spectra, taps)
