"""The excitation file that users play through their loudspeakers."""

from pathlib import Path

import numpy as np

from ...base import checks
from ...base.checks import Array
from ...base.files import FilePath, replacing
from .spectra import ramp

_FORMATS = {".wav": ("WAV", 1024), ".flac": ("FLAC", 8)}  # with the most channels that each holds
_LARGEST_WAV = 2**32  # bytes
_BYTES_PER_SAMPLE = 3
_HIGHEST = 20_000.0  # Hz, by default
_BELOW_NYQUIST = 0.45  # of the sample rate, where that is less
_FADE_OCTAVES = 1 / 6  # beyond each end of the band, in which the sweep fades, so that it does not click
_LEAD_IN = 0.5  # s of silence, since many players swallow their first moments


def write_sweeps(
    path: FilePath,
    *,
    sources: int = 1,
    sample_rate: int = 48_000,
    low: float = 20.0,
    high: float | None = None,
    duration: float = 4.0,
    pause: float = 1.5,
    repeats: int = 2,
    amplitude: float = 0.5,
    loopback: bool = False,
) -> Path:
    """Write exponential sweeps to play through one loudspeaker after another, for `MeasuredAcoustics.from_sweeps`.

    Parameters
    ----------
    path
        A .wav or .flac file. It gets 24 bits.
    sources
        The number of loudspeakers, each with a channel of its own. With 1, play the file once through each.
    sample_rate
        In Hz. Play and record at this rate.
    low, high
        The band in Hz. The sweep fades a sixth of an octave beyond it. By default `high` is 20 kHz, or 0.45 of the
        sample rate if that is less.
    duration
        Seconds, of one sweep. Twice as long gains 3 dB of SNR.
    pause
        Seconds after each sweep. It should exceed the reverberation time.
    repeats
        Sweeps for each loudspeaker. They are averaged, and two or more show whether the clocks drift.
    amplitude
        Of the sweeps, where full scale is 1.
    loopback
        Whether to add a last channel with all the sweeps, for an output that is wired straight to an input.

    Returns
    -------
    pathlib.Path
        The file.

    Examples
    --------
    >>> import tempfile, soundfile
    >>> with tempfile.TemporaryDirectory() as folder:
    ...     file = write_sweeps(f"{folder}/sweeps.wav", sources=2, sample_rate=8000)
    ...     soundfile.info(file).channels, soundfile.info(file).duration
    (2, 22.5)
    """
    import soundfile

    file = Path(path).expanduser()
    if file.suffix.lower() not in _FORMATS:
        raise ValueError(f"path is {path}; give a name that ends in .wav or .flac")
    kind, most_channels = _FORMATS[file.suffix.lower()]
    checks.one_of("loopback", loopback, (False, True))
    sources = checks.whole_number("sources", sources, at_most=most_channels - loopback)
    rate = checks.whole_number("sample_rate", sample_rate, at_least=100, at_most=384_000)
    repeats = checks.whole_number("repeats", repeats)
    high = (
        min(_HIGHEST, _BELOW_NYQUIST * rate) if high is None else checks.number("high", high, above=0, at_most=rate / 2)
    )
    low = checks.number("low", low, above=0, at_most=high / 2)
    duration = checks.number("duration", duration, at_least=2 / low)
    silence = round(checks.number("pause", pause, at_least=0) * rate)
    amplitude = checks.number("amplitude", amplitude, above=0, at_most=1)
    channels = sources + loopback
    if sources * repeats * (duration * rate + silence) * channels * _BYTES_PER_SAMPLE > _LARGEST_WAV:
        raise ValueError(f"{path} would be over 4 GB; write it with sources=1, and play that through each loudspeaker")
    sweep = np.pad(amplitude * _exponential_sweep(low, high, duration, rate), (0, silence))
    with replacing(file) as scratch, soundfile.SoundFile(scratch, "w", rate, channels, "PCM_24", format=kind) as audio:
        audio.write(np.zeros((round(_LEAD_IN * rate), channels)))
        for source in range(sources):
            block = np.zeros((len(sweep), channels))
            block[:, source] = sweep
            if loopback:
                block[:, -1] = sweep
            for _ in range(repeats):
                audio.write(block)
    return file


def _exponential_sweep(low: float, high: float, duration: float, rate: float) -> Array:
    """sin(2π f₁ L (exp(t/L) - 1)), whose frequency f₁ exp(t/L) rises to f₂ in the time L ln(f₂/f₁)."""
    first = low / 2**_FADE_OCTAVES
    last = min(high * 2**_FADE_OCTAVES, rate / 2)
    time_constant = duration / np.log(last / first)
    frequencies = first * np.exp(np.arange(round(duration * rate)) / rate / time_constant)
    fades = ramp(frequencies, first, low) * ramp(frequencies, last, min(high, last / 2 ** (_FADE_OCTAVES / 4)))
    return fades * np.sin(2 * np.pi * time_constant * (frequencies - first))
