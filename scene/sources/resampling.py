"""Filtering and resampling a long recording, by overlap-save in the frequency domain.

A frame of the input is transformed once. Each output is the inverse transform, at its own length, of that spectrum
times a real gain. So nothing is delayed, and all channels keep their timing. The gains must be smooth enough that their
impulse responses end within the frames' margins.

References
----------
M. Borgerding, "Turning overlap-save into a multiband mixing, downsampling filter bank", IEEE Signal Processing
Magazine 23(2), 158-161, 2006.
"""

import math
from collections.abc import Callable, Iterator, Sequence
from fractions import Fraction
from typing import NamedTuple

import numpy as np
import scipy.fft
from scipy.special import erfc

from ..base.checks import Array

# The width w of a gain's slope erfc((f - f_c) / w) / 2, in units of the lower rate. Set by hand: 12 Hz at 2 kHz.
SLOPE_WIDTH = 0.006
MARGIN = 160  # samples at that rate, about 1 / w, after which the impulse response of such a slope has ended
_SLOPE_REACH = 3  # widths, beyond which a slope is within -100 dB of its end
_DECIMALS = 12  # of a gain, so that it ends where it is below -240 dB
_FRAME_MARGINS = 12  # the least length of a frame, in margins; set by hand, so that a sixth of the work is overlap
_LARGEST_UNIT = 10_000  # samples; the ratio of any two usual rates has a smaller denominator


class Output(NamedTuple):
    factor: int  # its samples for each one at the new rate
    gain: Callable[[Array], Array]  # at frequencies in units of the new rate
    channels: slice = slice(None)


def low_pass(frequencies: Array, end: float, width: float = SLOPE_WIDTH) -> Array:
    """A gain of 1 that has fallen to 0 by the frequency `end`."""
    return erfc((frequencies - end) / width + _SLOPE_REACH) / 2


class Queue:
    """Takes any number of samples from blocks of (time, channel)."""

    def __init__(self, blocks: Iterator[Array]) -> None:
        self._blocks = blocks
        self._waiting = next(blocks)

    def take(self, count: int) -> Array:
        """Fewer, once the blocks have ended."""
        parts = [self._waiting]
        held = len(self._waiting)
        while held < count and (block := next(self._blocks, None)) is not None:
            parts.append(block)
            held += len(block)
        samples = parts[0] if len(parts) == 1 else np.concatenate(parts)
        self._waiting = samples[count:]
        return samples[:count]


def resampled(
    blocks: Iterator[Array], old_rate: float, new_rate: float, outputs: Sequence[Output]
) -> Iterator[list[Array]]:
    """The next piece of each output, (time, channel), without end. Silence follows soon after the last block."""
    ratio = Fraction(new_rate / old_rate).limit_denominator(_LARGEST_UNIT)
    new_unit, old_unit = ratio.numerator, ratio.denominator  # the samples in one stretch of time
    margin = math.ceil(MARGIN / min(new_unit, old_unit))  # in those units
    frame = scipy.fft.next_fast_len(max(math.ceil(_FRAME_MARGINS * MARGIN / min(new_unit, old_unit)), 3 * margin))
    frequencies = np.arange(frame * old_unit // 2 + 1) / (frame * new_unit)
    # The input's own band must end smoothly too, wherever an output reaches past it.
    ending = low_pass(frequencies, 0.5 * old_unit / new_unit, SLOPE_WIDTH * min(1, old_unit / new_unit))
    gains = [np.trim_zeros(np.round(each.gain(frequencies) * ending, _DECIMALS), "b") for each in outputs]

    for samples in _frames(Queue(blocks), frame * old_unit, margin * old_unit):
        spectra = scipy.fft.rfft(np.ascontiguousarray(samples.T), norm="forward")
        pieces = []
        for output, gain in zip(outputs, gains, strict=True):
            unit = new_unit * output.factor
            spectrum = _aliased(spectra[output.channels, : len(gain)] * gain, frame * unit)
            whole = scipy.fft.irfft(spectrum, frame * unit, norm="forward")
            pieces.append(whole[:, margin * unit : -margin * unit].T)
        yield pieces


def _aliased(spectra: Array, length: int) -> Array:
    """What lies between half the rate and the rate is folded back, as sampling at that rate does."""
    half = length // 2 + 1
    folded = spectra[:, length - half + 1 : length].conj()[:, ::-1]
    kept = spectra[:, :half].copy()
    if folded.size:
        kept[:, half - folded.shape[1] :] += folded
    return kept


def _frames(queue: Queue, length: int, margin: int) -> Iterator[Array]:
    """Frames that overlap by two margins. The recording is mirrored about its ends, where a step would ring."""
    samples = np.pad(queue.take(length - margin), [(margin, 0), (0, 0)], "reflect", reflect_type="odd")
    while len(samples) == length:
        yield samples
        samples = np.concatenate([samples[-2 * margin :], queue.take(length - 2 * margin)])
    samples = np.pad(samples, [(0, margin), (0, 0)], "reflect", reflect_type="odd")
    while True:
        samples = np.pad(samples, [(0, max(length - len(samples), 0)), (0, 0)])
        yield samples[:length]
        samples = samples[length - 2 * margin :]
