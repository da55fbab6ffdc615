"""How much faster the recorder's clock runs than the player's.

Repeats show it, as a later one arrives later than its period says. So does a loopback, as a delay that grows while the
stimulus plays. Without either, it cannot be told from the phase of the paths.
"""

from collections.abc import Sequence

import numpy as np
from scipy import fft

from ...base.checks import Array
from .deconvolution import Deconvolver
from .locating import MOST_DRIFT
from .playback import Playback, spectrum_of
from .spectra import advanced, peak_lag, ramp

_COMPARED = 0.1  # s to either side of the arrival; later on, a response is mostly noise
_CHANNELS_COMPARED = 8
_IMPROVEMENT = 0.7  # a shift is real if it leaves less than this share of the difference between two repeats
_LEAST_SHIFT = 0.003  # samples; less changes a path by under -40 dB at any frequency
_PIECES = 6  # of a stimulus, whose delays through a loopback are compared
_STRAIGHTNESS = 0.05  # the most that those delays stray from a line, relative to its rise; a filter bends it


def shift_between(early: Array, late: Array, reach: int) -> tuple[float, float]:
    """By how many samples responses (channel, time) come later, and the share of their energy that differs even so.

    The shift is 0 if noise could explain it.
    """
    size = early.shape[1]
    first, second = fft.rfft(early), fft.rfft(late)
    shift = peak_lag(np.sum(second * first.conj(), axis=0), size, min(reach, size // 2 - 1))
    before = np.sum(np.abs(second - first) ** 2)
    after = np.sum(np.abs(advanced(second, size, shift) - first) ** 2)
    is_real = after < _IMPROVEMENT * before and abs(shift) > _LEAST_SHIFT
    energy = np.sum(np.abs(first) ** 2 + np.abs(second) ** 2)
    return shift if is_real else 0.0, float(after / energy) if energy else 0.0


def early_responses(
    playback: Playback, deconvolver: Deconvolver, channels: Sequence[int], arrival: int, rate: float
) -> Array:
    """(repeat, channel, time) around the sample `arrival`, for the first and the last repeat that are whole."""
    reach = min(round(_COMPARED * rate), playback.size // 4)
    lags = np.arange(-reach, reach)
    window = ramp(np.abs(lags), reach, reach / 2)
    responses = []
    for periods, _ in playback.periods(channels[:: -(-len(channels) // _CHANNELS_COMPARED)]):
        chosen = periods[whole_repeats(playback, arrival)[[0, -1]]]
        responses.append([deconvolver.tapered(spectrum_of(each))[arrival + lags] * window for each in chosen])
    return np.swapaxes(responses, 0, 1)


def whole_repeats(playback: Playback, arrival: int) -> Array:
    """The numbers of those whose stimulus was recorded to its end, or else of the first."""
    drive = playback.drive
    starts = playback.size * np.arange(drive.count) + arrival
    whole = np.flatnonzero((playback.start + starts >= -arrival) & (starts + len(drive.stimulus) <= playback.recorded))
    # Without a pause, the first differs from the rest, as no decay runs into it.
    if len(whole) > 2 and playback.size - len(drive.stimulus) < 2 * arrival:
        return whole[1:]
    return whole if len(whole) else np.zeros(1, int)


def drift_of_repeats(
    playback: Playback, deconvolver: Deconvolver, channels: Sequence[int], arrival: int, rate: float
) -> float | None:
    """What is left of the drift, or None without two whole repeats."""
    span = int(np.ptp(whole_repeats(playback, arrival))) * playback.size
    if not span:
        return None
    first, last = early_responses(playback, deconvolver, channels, arrival, rate)
    return shift_between(first, last, int(MOST_DRIFT * span) + 1)[0] / span


def drift_of_loopback(playback: Playback, channel: int, arrival: int) -> float:
    """What is left of the drift, from the delays of some overlapping pieces of the stimulus."""
    stimulus = playback.drive.stimulus
    periods, _ = next(playback.periods([channel]))
    spectrum = advanced(spectrum_of(periods[0]), playback.size, arrival)
    # The low start of a sweep is left out, since the coupling capacitors of a sound card delay it.
    centres = np.linspace(0.4, 0.9, _PIECES) * len(stimulus)
    width = centres[1] - centres[0]
    reach = min(playback.size // 4, arrival + int(MOST_DRIFT * len(stimulus)))
    times = np.arange(len(stimulus))
    pieces = (stimulus.samples * ramp(np.abs(times - centre), width, 0) for centre in centres)
    delays = [peak_lag(spectrum * fft.rfft(piece, playback.size).conj(), playback.size, reach) for piece in pieces]
    slope, intercept = np.polyfit(centres, delays, 1)
    rise = abs(slope) * np.ptp(centres)
    is_straight = np.abs(delays - slope * centres - intercept).max() < _STRAIGHTNESS * rise
    return float(slope) if is_straight and rise > _LEAST_SHIFT and abs(slope) < MOST_DRIFT else 0.0
