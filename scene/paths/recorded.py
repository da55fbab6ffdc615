"""The primary paths of a `RecordedNoise`. Each recorded channel is a signal, so a path only picks the right one."""

from typing import TYPE_CHECKING

import numpy as np
from scipy.spatial import KDTree

from ..acoustics.model import Acoustics
from ..base.channel_numbers import are_channel_numbers
from ..base.checks import Array, point_text
from ..readers.recording import SAME_POSITION
from ..sources.recorded import RecordedNoise
from ..sources.resampling import Queue

if TYPE_CHECKING:
    from ..scene import Scene

# Set by hand. The identification hears at most the first half of a recording, since runs are scored on its end.
_IDENTIFIED_SHARE = 0.5
_LONGEST_IDENTIFICATION = 60.0  # s


def placed(scene: "Scene", noise: RecordedNoise) -> RecordedNoise:
    """With the position of each disturbance, as its docstring gives them."""
    if noise.receivers is not None:
        return noise
    known = scene.acoustics.known_positions
    if known is not None and len(known[1]) == noise.disturbance_count:
        return noise.replace(receivers=known[1])
    microphones = scene.microphones.positions
    is_elsewhere = KDTree(microphones).query(scene.scored_points)[0] > SAME_POSITION
    if len(microphones) + is_elsewhere.sum() == noise.disturbance_count:
        return noise.replace(receivers=np.vstack([microphones, scene.scored_points[is_elsewhere]]))
    wanted = f"{len(microphones)} microphones"
    if is_elsewhere.any():
        wanted += f" and {is_elsewhere.sum()} other scored points"
    of_paths = "" if known is None else f", or for each of the paths' {len(known[1])} receivers"
    raise ValueError(
        f"disturbances has {noise.disturbance_count} channels, but the scene has {wanted}; give one channel for each "
        f"of those{of_paths}; disturbance_channels= picks some"
    )


def recorded_columns(noise: RecordedNoise, positions: Array, label: str = "the point") -> Array:
    """The signal that was recorded at each position."""
    assert noise.receivers is not None
    if positions.shape[1] != noise.receivers.shape[1]:
        raise ValueError(f"the recording's receivers are {noise.receivers.shape[1]}-D, but the scene is not")
    distances, nearest = KDTree(noise.receivers).query(positions)
    is_missing = distances > SAME_POSITION
    if is_missing.any():
        position = positions[is_missing.argmax()]
        where = f"on channel {position[0]:g}" if are_channel_numbers(positions) else f"at {point_text(position)}"
        raise ValueError(
            f"the noise was not recorded at {label} {where}; a RecordedNoise is known only at its receivers"
        )
    return noise.reference_count + nearest


def primary_responses(noise: RecordedNoise, positions: Array) -> Array:
    """(receiver, signal, 1), for signals of unit power."""
    return noise.gain * np.diag(np.sqrt(noise.powers))[recorded_columns(noise, positions), :, None]


def path_gain(scene: "Scene", acoustics: Acoustics) -> float:
    """A recording's calibration also holds for the paths that were measured through its microphones."""
    noise = scene.recorded_noise
    return 1.0 if noise is None or acoustics._is_in_pascals else noise.gain


def disturbance_factors(noise: RecordedNoise, positions: Array, sample_rate: float, size: int) -> Array:
    """F, (frequency, receiver, receiver), such that F Fᴴ is the disturbances' cross-spectral matrix, up to a factor.

    It is Welch's estimate, in the bins of a real FFT of `size`, with Hann frames that overlap by half. The Hermitian
    root is taken, since it is smooth over frequency.
    """
    columns = recorded_columns(noise, positions, "the temporary microphone")
    hop = size // 2
    samples = min(_IDENTIFIED_SHARE * noise.duration, _LONGEST_IDENTIFICATION) * sample_rate
    frames = int(samples // hop) - 1
    if frames < len(positions):
        needed = (len(positions) + 1) * hop / sample_rate / _IDENTIFIED_SHARE
        raise ValueError(
            f"the recording lasts {noise.duration:.3g} s, which is too short to identify the temporary microphones; "
            f"give at least {needed:.3g} s, or shorter paths"
        )
    queue = Queue(block[:, columns] for block in noise._at_rate(sample_rate))
    window = np.hanning(size + 1)[:-1, None]
    spectra = np.zeros((hop + 1, len(columns), len(columns)), complex)
    frame = queue.take(hop)
    for _ in range(frames):
        frame = np.vstack([frame[-hop:], queue.take(hop)])
        spectrum = np.fft.rfft(frame * window, axis=0)
        spectra += spectrum[:, :, None] * spectrum.conj()[:, None]
    powers, modes = np.linalg.eigh(spectra * (noise.gain**2 / (frames * np.sum(window**2))))
    return (modes * np.sqrt(np.maximum(powers, 0))[:, None]) @ modes.conj().swapaxes(1, 2)


def refuse_tonal_use(scene: "Scene") -> None:
    if scene.recorded_noise is not None:
        raise ValueError(
            "noise is a RecordedNoise, which has no transfer functions and is known only at its receivers; "
            "it serves evaluate_broadband, multiple_coherence and rank_references"
        )
