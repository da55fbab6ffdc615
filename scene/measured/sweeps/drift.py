"""How much faster the recorder's clock runs than the player's.

Repeats show it, as a later one arrives later than its period says. So does a loopback, as a delay that grows while the
stimulus plays. Without either, it cannot be told from the phase of the paths.
"""

from collections.abc import Sequence

import numpy as np
from scipy import fft

from ...base.checks import Array
from .deconvolution import Deconvolver
from .excitation import Stimulus
from .locating import MOST_DRIFT
from .playback import Playback, spectrum_of
from .spectra import advanced, peak_lag, ramp, smoothed

_COMPARED = 0.1  # s to either side of the arrival; later on, a response is mostly noise
_CHANNELS_COMPARED = 8
_IMPROVEMENT = 0.7  # a shift is real if it leaves less than this share of the difference between two repeats
_LEAST_SHIFT = 0.003  # samples; less changes a path by under -40 dB at any frequency
_UNNOTICED_SHIFT = 0.1  # samples; a drift that does not fit, but would shift less, counts as none
_PIECES = 6  # of noise, whose delays through a loopback are compared
_BANDS = 24  # of a sweep, likewise
_BELOW_FILTERS = 0.25  # of the sample rate
_MISFIT = 0.1  # the most of what a loopback shows that a drift may leave unexplained; a filter leaves more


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
    # Without a pause, a period starts with the end of the one before, which the first lacks. So that part is left out.
    has_pause = playback.drive.count == 1 or playback.drive.period - len(playback.drive.stimulus) > 2 * arrival
    compared = 1 if has_pause else ramp(np.arange(playback.size) / playback.size, 0.5, 0.6)
    responses = []
    for periods, _ in playback.periods(channels[:: -(-len(channels) // _CHANNELS_COMPARED)]):
        chosen = periods[whole_repeats(playback, arrival)[[0, -1]]]
        spectra = [spectrum_of(compared * (each - np.nanmean(each))) for each in chosen]
        responses.append([deconvolver.tapered(each)[arrival + lags] * window for each in spectra])
    return np.swapaxes(responses, 0, 1)


def whole_repeats(playback: Playback, arrival: int) -> Array:
    """The numbers of those whose stimulus was recorded to its end, or else of the first."""
    drive = playback.drive
    starts = playback.repeat_starts + arrival
    whole = np.flatnonzero((playback.start + starts >= -arrival) & (starts + len(drive.stimulus) <= playback.recorded))
    return whole if len(whole) else np.zeros(1, int)


def drift_of_repeats(
    playback: Playback,
    deconvolver: Deconvolver,
    channels: Sequence[int],
    arrival: int,
    rate: float,
    most: float = MOST_DRIFT,
) -> float | None:
    """What is left of the drift, up to `most`, or None without two whole repeats at a known interval."""
    if playback.spacing is not None:
        return None
    span = int(np.ptp(whole_repeats(playback, arrival))) * playback.drive.period
    if not span:
        return None
    first, last = early_responses(playback, deconvolver, channels, arrival, rate)
    return shift_between(first, last, int(most * span) + 1)[0] / span


def drift_of_loopback(playback: Playback, channel: int, arrival: int) -> float | None:
    """What is left of the drift: the rate at which the delay through a cable grows. None if that is unclear."""
    stimulus = playback.drive.stimulus
    periods, _ = next(playback.periods([channel]))
    spectrum = advanced(spectrum_of(periods[0]), playback.size, arrival)
    reach = min(playback.size // 4, arrival + int(MOST_DRIFT * len(stimulus)))
    regression = _phases_of_sweep if stimulus.is_sweep else _delays_of_noise
    observed, of_drift, of_cable = regression(stimulus, spectrum, playback.size, reach)
    # What the cable alone can explain says nothing about the clocks.
    both = np.column_stack([observed, of_drift])
    observed, of_drift = (both - of_cable @ np.linalg.lstsq(of_cable, both)[0]).T
    drift = observed @ of_drift / (of_drift @ of_drift)
    fits = np.linalg.norm(observed - drift * of_drift) < _MISFIT * np.linalg.norm(observed)
    shift = abs(drift) * len(stimulus)
    if fits and shift > _LEAST_SHIFT and abs(drift) < MOST_DRIFT:
        return float(drift)
    return 0.0 if shift < _UNNOTICED_SHIFT else None


def _delays_of_noise(stimulus: Stimulus, spectrum: Array, size: int, reach: int) -> tuple[Array, Array, Array]:
    """The delays of overlapping pieces, which are d + εt for a drift ε. With t, and with the factor of d."""
    centres = np.linspace(0.2, 0.8, _PIECES) * len(stimulus)
    times = np.arange(len(stimulus))
    pieces = (stimulus.samples * ramp(np.abs(times - centre), centres[1] - centres[0], 0) for centre in centres)
    delays = [peak_lag(spectrum * fft.rfft(piece, size).conj(), size, reach) for piece in pieces]
    return np.array(delays), centres, np.ones((_PIECES, 1))


def _phases_of_sweep(stimulus: Stimulus, spectrum: Array, size: int, reach: int) -> tuple[Array, Array, Array]:
    """The phase lags in some bands, which are εωt + a + bω + c/ω + dω³ if ω is played at time t.

    With ωt, and with the factors of a to d, which stand for polarity, delay, coupling capacitors and low-pass filters.
    """
    cross = spectrum * fft.rfft(stimulus.samples, size).conj()
    cross = advanced(cross, size, peak_lag(cross, size, reach))
    frequencies = fft.rfftfreq(size)
    # The converters' filters bend the phase near the top of the band.
    top = min(0.9 * stimulus.band[1], max(_BELOW_FILTERS, 2 * stimulus.band[0]))
    used = (frequencies > max(1.1 * stimulus.band[0], top / _BANDS)) & (frequencies < top)
    angles = 2 * np.pi * frequencies[used]
    phases = -np.unwrap(np.angle(smoothed(cross, _BANDS)[used]))
    columns = [
        phases,
        angles * stimulus.times_of(frequencies[used]),
        np.ones(len(angles)),
        angles,
        1 / angles,
        angles**3,
    ]
    means = np.array(
        [part.mean(axis=1) for part in np.array_split(np.array(columns), min(_BANDS, len(angles)), axis=1)]
    )
    return means[:, 0], means[:, 1], means[:, 2:]
