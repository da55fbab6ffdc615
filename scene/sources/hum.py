"""Sources that have a level for each of some tones."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from ..base import checks
from ..base.checks import Array

ToneLevels = tuple[tuple[float, float], ...]  # pairs of a frequency in Hz and a level in dB

_SAME_TONE = 1e-6  # relative, as for the frequencies of a file


def checked_level(given: Any) -> float | ToneLevels:
    """One level, or those of some tones, from a dict or from pairs."""
    if not isinstance(given, Mapping | list | tuple):
        return checks.level("level_db", given)
    remedy = "give one level, or one for each tone, as in {100: 75, 200: 70}"
    pairs = checks.real_array("level_db", list(given.items()) if isinstance(given, Mapping) else given, remedy)
    if pairs.ndim != 2 or pairs.shape[1] != 2:
        raise ValueError(f"level_db is {checks.brief(given)}; {remedy}")
    tones = sorted(
        (checks.number("a frequency in level_db", frequency, above=0), checks.level("level_db", level))
        for frequency, level in pairs.tolist()
    )
    frequencies = np.array(tones)[:, 0]
    if (np.diff(frequencies) <= 2 * _SAME_TONE * frequencies[1:]).any():
        raise ValueError(f"level_db has a frequency twice, in {checks.brief(given)}; give each tone once")
    return tuple(tones)


def is_same_tone(frequencies: Array, others: Array) -> Array:
    """For each pair, as (frequency, other)."""
    return np.isclose(frequencies[:, None], others, rtol=_SAME_TONE, atol=0)


def total_of(tones: ToneLevels) -> float:
    """Tones of different frequencies add by their powers."""
    return float(10 * np.log10(np.sum(10 ** (np.array(tones)[:, 1] / 10))))


def shares_of(tones: ToneLevels) -> tuple[Array, Array]:
    """The frequencies, and the rms of each tone over that of all together."""
    frequencies, levels = np.transpose(tones)
    return frequencies, 10 ** ((levels - total_of(tones)) / 20)


def amplitude_at(level_db: float | ToneLevels | None, frequency: float) -> float:
    """Of a source's signal in a tonal run: 1, or for a hum that tone's share, which is 0 between its tones."""
    if not isinstance(level_db, tuple):
        return 1.0
    frequencies, shares = shares_of(level_db)
    is_played = is_same_tone(frequencies, np.array([frequency]))[:, 0]
    return float(shares[is_played].sum())
