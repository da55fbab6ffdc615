"""Control at a low rate, inside a scene at an audio rate."""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from scipy.special import erfc

from ...scene.acoustics.sampling import USABLE_BAND
from ...scene.base.checks import Array
from ...scene.sources.resampling import MARGIN, SLOPE_WIDTH
from ...scene.sources.signals import blocks_of

HIGHEST_PLAIN_RATE = 16_000.0  # Hz; above it the control rate is lowered by default


@dataclass(frozen=True)
class Tuning:
    """All are set by hand."""

    # Hz: the narrowest default band. A narrower one would only make the weighting filters longer.
    least_band: float = 600.0
    # Hz: signals that end below this are controlled in full by default.
    widest_band: float = 2000.0
    # Hz: the default band for signals that reach higher.
    wideband_default: float = 1000.0
    # Times the controlled band: where the cost has faded out, which the control rate must still hold.
    fade: float = 1.25
    # f_c and w of the band split, in control rates. The lower band is whole up to `USABLE_BAND`, 2.5 w below f_c.
    crossover: float = 0.415
    crossover_width: float = SLOPE_WIDTH
    # Control samples: half the length of the band split's filters, about 1 / w.
    crossover_lead: int = MARGIN
    # dB: the ripple in the pass band, and the attenuation of aliases, of each converter's filter.
    converter_ripple_db: float = 0.5
    converter_attenuation_db: float = 60.0


TUNING = Tuning()


def default_band(highest: float) -> float:
    """The controlled band for signals up to `highest` Hz, when the control rate is not given."""
    return max(TUNING.least_band, highest) if highest <= TUNING.widest_band else TUNING.wideband_default


def lowest_control_rate(sample_rate: float, max_frequency: float) -> float:
    """A whole fraction of the sample rate that holds the band: a round number, if one is near."""
    largest_factor = max(1, int(sample_rate * USABLE_BAND / (TUNING.fade * max_frequency)))
    near_factors = range(largest_factor, largest_factor * 2 // 3, -1)
    for unit in (100, 1):  # Hz
        for factor in near_factors:
            if sample_rate % (unit * factor) == 0:
                return sample_rate / factor
    return sample_rate / largest_factor


def converter_delay(sample_rate: float, control_rate: float, max_frequency: float) -> float:
    """In s: the mean group delay over the band of two elliptic filters, against aliasing and imaging.

    For the phase φ of one filter and the top f of the band, it is -2 φ(f) / 2πf.
    """
    from scipy import signal

    stop = min(control_rate - max_frequency, 0.499 * sample_rate)
    ripple, attenuation = TUNING.converter_ripple_db, TUNING.converter_attenuation_db
    sections = signal.iirdesign(max_frequency, stop, ripple, attenuation, ftype="ellip", output="sos", fs=sample_rate)
    _, response = signal.sosfreqz(sections, np.linspace(0, max_frequency, 200), fs=sample_rate)
    phase = np.unwrap(np.angle(response))[-1]
    return float(-2 * phase / (2 * np.pi * max_frequency))


class Bands(NamedTuple):
    """One block of a signal."""

    lower: Array  # at the control rate
    upper: Array  # at the signal's own rate
    whole: Array  # likewise
    sampled: Array  # at the control rate, up to half of that: what a controller's input gets


def split_blocks(chunks: Iterator[Array], size: int, factor: int, top: float = np.inf) -> Iterator[Bands]:
    """Blocks of `size` control samples, for a signal at `factor` times the control rate.

    The two filters are power-complementary, so the bands' powers add up to the whole. With f in control rates,

        H_lower(f) = sin θ(f),    H_upper(f) = cos θ(f),    θ(f) = π/4 · erfc((f - f_c) / w).

    Both have zero phase, which a split that exists only in the simulation can afford. The lower band has died out by
    f = 1/2, so every `factor`-th sample of it is taken without aliasing. The upper band ends at f = `top`, with
    the same slope. The design is this project's own.

    The references are `sampled` through H_lower with f_c = 1/2. Otherwise a controller would be free to amplify what
    lies between the lower band and half its rate, which on hardware is there.
    """
    from scipy.signal import fftconvolve

    lead = TUNING.crossover_lead * factor
    length = size * factor
    frequencies = np.fft.rfftfreq(2 * lead) * factor
    low_pass = _centred_taps(lower_gain(frequencies))
    high_pass = _centred_taps(upper_gain(frequencies, top))
    anti_aliasing = _centred_taps(sampling_gain(frequencies))
    waiting = np.zeros(lead)
    for block in blocks_of(chunks, length):
        waiting = np.concatenate([waiting, block])
        if len(waiting) >= length + 2 * lead:
            span = waiting[: length + 2 * lead]
            waiting = waiting[length:]
            lower = fftconvolve(span, low_pass, "valid")[::factor]
            upper = fftconvolve(span, high_pass, "valid")
            sampled = fftconvolve(span, anti_aliasing, "valid")[::factor]
            yield Bands(lower, upper, span[lead:-lead], sampled)


def lower_gain(frequencies: Array) -> Array:
    """H_lower of `split_blocks`."""
    return np.sin(_angles(frequencies, TUNING.crossover))


def upper_gain(frequencies: Array, top: float) -> Array:
    """H_upper, up to `top`."""
    return np.cos(_angles(frequencies, TUNING.crossover)) * erfc((frequencies - top) / TUNING.crossover_width) / 2


def sampling_gain(frequencies: Array) -> Array:
    """That of the references."""
    return np.sin(_angles(frequencies, 0.5))


def _angles(frequencies: Array, crossover: float) -> Array:
    return np.pi / 4 * erfc((frequencies - crossover) / TUNING.crossover_width)


def _centred_taps(gains: Array) -> Array:
    """An FIR filter of odd length, with time 0 at its middle tap, that has these gains at the bins of a real FFT."""
    taps = np.fft.irfft(gains)
    return np.append(np.roll(taps, len(taps) // 2), 0)
