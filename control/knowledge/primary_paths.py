"""The primary noise at each tracked position of a head that wears microphones.

With the loudspeakers off, the identification stage records the references x = X s and the disturbance d = D s, for the
signals s of the noise. The least-squares path from the one to the other is

    P̂ = D Xᴴ (X Xᴴ + N)⁻¹,

where N is the covariance of the references' sensor noise. That of the error microphones leaves an error in D.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from ...scene import Scene
from ...scene.base.checks import Array
from ...scene.base.randomness import complex_normal, keyed_generator
from ...scene.paths.impulse_responses import Responses
from ...scene.paths.rig import Rig
from ...scene.paths.transfer_functions import PrimaryFields, Receivers, ReferenceFields, with_phases_and_coherence
from ...scene.references.built_in import TachometerReference
from ...scene.references.channels import connected_sensors, noise_deviations
from .identification import SNAPSHOTS

_FLOOR = 1e-6  # of the references' largest power; set by hand, so that what they do not carry is not amplified
_PADDING = 4  # lengths of the responses in one FFT, so that what is not causal does not wrap round into P̂


class _Recording(NamedTuple):
    """In one condition of the noise: D and X, each (frequency, channel, signal)."""

    scene: Scene
    disturbance: Array
    references: Array


def tonal_primary_path(scene: Scene, rig: Rig, seed: int, *, frequency: float) -> Array | None:
    """P̂, (M, R). None if the noise of the identification does not feed the references."""
    frequencies = np.array([frequency])
    recordings = []
    for each in _conditions(scene):
        placement = each.source_positions()
        disturbance = PrimaryFields(each, each.acoustics, placement, Receivers(rig.microphones), frequencies).at(0)
        fields = [disturbance, ReferenceFields(each, rig, each.acoustics, placement, frequencies).at(0)]
        if not each.has_random_amplitudes:
            # Constant sources are coherent: together they are one signal.
            fields = [field.sum(axis=-1, keepdims=True) for field in fields]
        recordings.append(_Recording(each, fields[0][None], fields[1][None]))
    if not recordings:
        return None
    return _fitted(recordings, keyed_generator(seed, "primary path", frequency=frequency))[0]


def broadband_primary_path(
    scene: Scene, rig: Rig, seed: int, *, sample_rate: float, response_taps: int | None
) -> Array | None:
    """The causal part of P̂, (M, R, tap). None also with a tachometer, which has no fixed path to the noise."""
    conditions = _conditions(scene)
    if not conditions or has_tachometer(scene):
        return None
    responses = [Responses(each, rig, each.source_positions(), sample_rate, response_taps) for each in conditions]
    pairs = [(each.primary(Receivers(rig.microphones)), each.references()) for each in responses]
    taps = max(path.shape[-1] for pair in pairs for path in pair)
    recordings = []
    for each, pair in zip(conditions, pairs, strict=True):
        spectra = [np.moveaxis(np.fft.rfft(path, _PADDING * taps), -1, 0) for path in pair]
        recordings.append(_Recording(each, *(with_phases_and_coherence(each, spectrum) for spectrum in spectra)))
    fitted = _fitted(recordings, keyed_generator(seed, "primary path"))
    return np.moveaxis(np.fft.irfft(fitted, axis=0)[:taps], 0, -1)


def has_tachometer(scene: Scene) -> bool:
    return any(isinstance(each.sensor, TachometerReference) for each in connected_sensors(scene))


def _conditions(scene: Scene) -> list[Scene]:
    """Those of the identification whose sources match the scene's, so that its references can be connected."""
    if scene.identification_noise is None:
        return [scene]
    components = [source.components for source in scene.noise]
    return [
        scene.replace(noise=each.noise, identification_noise=None)
        for each in scene.identification_scenes
        if [source.components for source in each.noise] == components
    ]


def _fitted(recordings: Sequence[_Recording], generator: np.random.Generator) -> Array:
    """P̂ over all conditions together, (frequency, M, R)."""
    identity = np.eye(recordings[0].references.shape[1])
    crosses = []
    autos = []
    for scene, disturbance, references in recordings:
        power = np.mean(np.sum(np.abs(disturbance) ** 2, axis=-1))
        deviation = np.sqrt(scene.microphones.noise_ratio * power / SNAPSHOTS)
        measured = disturbance + deviation * complex_normal(generator, *disturbance.shape)
        adjoint = references.conj().swapaxes(1, 2)
        crosses.append(measured @ adjoint)
        autos.append(references @ adjoint + noise_deviations(scene, references)[..., None] ** 2 * identity)
    auto = np.sum(autos, axis=0)
    return np.sum(crosses, axis=0) @ np.linalg.pinv(auto + _FLOOR * np.abs(auto).max() * identity, hermitian=True)
