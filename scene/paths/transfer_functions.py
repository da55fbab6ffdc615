"""The transfer functions of a scene: its primary and secondary paths, and the paths to its references."""

from functools import partial
from typing import TYPE_CHECKING, NamedTuple

import numpy as np

from ..acoustics.model import Acoustics
from ..base.checks import Array
from ..references.channels import connected_sensors, noise_deviations, refuse_tonal_feedback_control
from ..sources.hum import amplitude_at
from ..sources.primary import NoiseSource, WaveNoise
from ..transducers.placed import Transducers, received_by, transfer_between
from .recorded import refuse_tonal_use
from .rig import Rig

if TYPE_CHECKING:
    from ..scene import Scene


class Receivers(NamedTuple):
    """The rig's own `microphones`, and then the positions of ideal `probes`, which give the plain pressure."""

    microphones: Transducers | None = None
    probes: Array | None = None

    @property
    def _parts(self) -> list[Transducers]:
        probes = None if self.probes is None else Transducers(self.probes)
        return [each for each in (self.microphones, probes) if each is not None]

    @property
    def positions(self) -> Array:
        return np.vstack([each.positions for each in self._parts])

    @property
    def ringing(self) -> float:
        return max(each.ringing for each in self._parts)

    def groups(self, acoustics: Acoustics) -> list[tuple[Acoustics, Transducers]]:
        """Each part with the model for it. A model that does not tell them apart is asked once."""
        plain = acoustics.for_probes()
        if plain is acoustics and all(each.is_ideal for each in self._parts):
            return [(acoustics, Transducers(self.positions))]
        groups = []
        if self.microphones is not None:
            groups.append((acoustics, self.microphones))
        if self.probes is not None:
            groups.append((plain, Transducers(self.probes)))
        return groups


def transfer_to(acoustics: Acoustics, sources: Transducers, receivers: Receivers, frequencies: Array) -> Array:
    """(frequency, receiver, source)."""
    parts = [transfer_between(model, sources, each, frequencies) for model, each in receivers.groups(acoustics)]
    return parts[0] if len(parts) == 1 else np.concatenate(parts, axis=1)


def waves_at(
    scene: "Scene",
    acoustics: Acoustics,
    source: WaveNoise,
    receivers: Receivers,
    frequencies: Array,
    *,
    is_causal: bool = False,
) -> Array:
    """(frequency, receiver, wave), for waves of amplitude 1."""
    side = scene.acoustics.open_side
    directions = source.directions_from(side, scene.dimension)
    speed = acoustics.speed_of_sound
    at_origin = source.path_lengths(np.zeros((1, scene.dimension)), scene.center, side=side)
    parts = [
        received_by(each, partial(model.plane_wave_array, directions), frequencies, speed, is_causal=is_causal)
        for model, each in receivers.groups(acoustics)
    ]
    return np.concatenate(parts, axis=1) * np.exp(-2j * np.pi * frequencies[:, None, None] / speed * at_origin)


def with_phases_and_coherence(scene: "Scene", paths: Array) -> Array:
    """Turn paths from the sources' signals, (..., signal), into paths from independent signals that are in phase.

    A source's phase and coherence belong to its signal, so the references have them too.
    """
    phases = [source.phase_deg for source in scene.noise for _ in range(source.components)]
    paths = paths * np.exp(1j * np.radians(phases))
    mixing = scene.source_mixing
    return paths if mixing is None else paths @ mixing


def signal_amplitudes(scene: "Scene", frequencies: Array) -> Array:
    """As (frequency, signal). Like the phase, a hum's spectrum belongs to its signal, so the references have it too."""
    amplitudes = [[amplitude_at(source.level_db, frequency) for source in scene.noise] for frequency in frequencies]
    return np.repeat(amplitudes, [source.components for source in scene.noise], axis=1)


def refuse_silent_frequencies(scene: "Scene", frequencies: Array) -> None:
    is_silent = ~signal_amplitudes(scene, frequencies).any(axis=1)
    if is_silent.any():
        raise ValueError(
            f"frequencies contains {frequencies[is_silent][0]:g} Hz, but no source has a tone there in its level_db; "
            "give the frequencies of the tones"
        )


class PrimaryFields:
    """The primary paths from each signal of the primary noise, for many placements of the point sources.

    `placements` is (..., point source, coordinate). Each distinct position is computed once.
    """

    def __init__(
        self, scene: "Scene", acoustics: Acoustics, placements: Array, receivers: Receivers, frequencies: Array
    ) -> None:
        refuse_tonal_use(scene)
        self._scene = scene
        self._acoustics = acoustics
        self._receivers = receivers
        self._frequencies = frequencies
        distinct, index = np.unique(placements.reshape(-1, scene.dimension), axis=0, return_inverse=True)
        self._index = index.reshape(placements.shape[:-1])
        if len(distinct):
            displaced = acoustics.with_displaced_sources(scene.source_positions(), placements)
            self._transfer = transfer_to(displaced, Transducers(distinct), receivers, frequencies)

    def at(self, frequency_index: int, placement: int | tuple[()] = ()) -> Array:
        """(..., receiver, signal), over the placements that the index `placement` leaves."""
        index = self._index[placement]
        point_sources = iter(np.moveaxis(index, -1, 0))
        columns = []
        for source in self._scene.noise:
            if isinstance(source, NoiseSource):
                field = self._transfer[frequency_index].T[next(point_sources)][..., None]
            else:
                assert isinstance(source, WaveNoise)
                frequency = self._frequencies[[frequency_index]]
                field = waves_at(self._scene, self._acoustics, source, self._receivers, frequency)[0]
                field = np.broadcast_to(field, index.shape[:-1] + field.shape)
            amplitude = amplitude_at(source.level_db, self._frequencies[frequency_index])
            columns.append(field * (amplitude * source.strength / np.sqrt(source.components)))
        return np.ascontiguousarray(with_phases_and_coherence(self._scene, np.concatenate(columns, axis=-1)))


class ReferenceFields:
    """As `PrimaryFields`, to the reference signals before their sensor noise."""

    def __init__(self, scene: "Scene", rig: Rig, acoustics: Acoustics, placements: Array, frequencies: Array) -> None:
        refuse_tonal_feedback_control(scene)
        self._sensors = connected_sensors(scene)
        self._signal_count = scene.signal_count
        self._direct = with_phases_and_coherence(scene, np.eye(scene.signal_count))
        self._amplitudes = signal_amplitudes(scene, frequencies)
        self._placement_shape = placements.shape[:-2]
        self._transfers = [each.transfer(frequencies) if each.has_transfer else None for each in self._sensors]
        self._fields = [
            None if each is None else PrimaryFields(scene, acoustics, placements, Receivers(each), frequencies)
            for each in rig.references
        ]

    def at(self, frequency_index: int, placement: int | tuple[()] = ()) -> Array:
        """(..., reference, signal), over the placements that the index `placement` leaves."""
        left = self._placement_shape if placement == () else self._placement_shape[1:]
        mixing = np.empty((*left, self._sensors[-1].channels.stop, self._signal_count), complex)
        direct = self._amplitudes[frequency_index, :, None] * self._direct
        for sensor, transfer, fields in zip(self._sensors, self._transfers, self._fields, strict=True):
            inputs = direct[sensor.signals] if fields is None else fields.at(frequency_index, placement)
            mixing[..., sensor.channels, :] = inputs if transfer is None else transfer[frequency_index] @ inputs
        return mixing


def reference_powers(scene: "Scene", frequencies: Array) -> Array:
    """The mean ‖x‖² of the references at each frequency, with the sources at their nominal positions."""
    if not scene.references:
        return np.sum(signal_amplitudes(scene, frequencies) ** 2, axis=1)
    fields = ReferenceFields(scene, Rig.of(scene), scene.acoustics, scene.source_positions(), frequencies)
    mixing = np.array([fields.at(index) for index in range(len(frequencies))])
    if not scene.has_random_amplitudes:
        mixing = mixing.sum(axis=2, keepdims=True)
    return np.sum(np.abs(mixing) ** 2, axis=(1, 2)) + np.sum(noise_deviations(scene, mixing) ** 2, axis=1)


def rig_for_estimate(scene: "Scene", rig: Rig) -> Rig:
    """The rig in the secondary-path estimate: the true one for a measured path, and the nominal one for a model."""
    is_measured = scene.path_estimate.model(scene.acoustics) is scene.acoustics
    return rig if is_measured else Rig.of(scene)
