"""The impulse responses of a scene."""

import math
from collections.abc import Sequence
from functools import partial
from typing import TYPE_CHECKING

import numpy as np

from ..acoustics.model import Acoustics
from ..acoustics.sampling import FOLDED, LEAD, Spectra, delayed_impulses
from ..base.checks import Array
from ..base.hooks import is_overridden
from ..base.memory import refuse_past_memory
from ..references.channels import ConnectedSensor, SensedSignal, connected_sensors, internal_model_channels
from ..references.fir_design import sensor_filters
from ..references.internal_model import LOOP_DELAY
from ..references.lead import delayed, lead_of, longest_lead
from ..sources.primary import NoiseSource, WaveNoise
from ..transducers.placed import Transducers, responses_between
from .estimates import PathEstimate, estimated_spectra
from .recorded import path_gain, primary_responses
from .rig import Rig
from .transfer_functions import Receivers, rig_for_estimate, waves_at

if TYPE_CHECKING:
    from ..scene import Scene

# The share of the responses' energy that may be left out, in their tails and in scoring.
NEGLECTED = 1e-8
_FIRST_BIN = 1e-3  # Hz, in place of 0
_ROUNDING = 1e-12  # of the feedback path's largest tap; a residual below it is no feedback


class Responses:
    """(receiver, input, tap) for a `rig` and point sources at `placement`, cut to `taps` or where they have decayed.

    The acoustics are those at the `iteration`. The rig is given as it is at the start, and kept as it is by then.
    """

    def __init__(
        self, scene: "Scene", rig: Rig, placement: Array, sample_rate: float, taps: int | None, *, iteration: float = 0
    ) -> None:
        self.rig = rig.at(scene, iteration)
        self.iteration = iteration
        self._first_rig = rig
        self._scene = scene
        self._placement = placement
        self._sample_rate = sample_rate
        self._taps = taps
        self._acoustics = scene.acoustics_at(iteration)

    def _length(self, acoustics: Acoustics, sources: Transducers, receivers: Receivers) -> int:
        if self._taps is not None:
            return self._taps
        ringing = math.ceil((sources.ringing + receivers.ringing) * self._sample_rate)
        return acoustics.response_length(sources.positions, receivers.positions, self._sample_rate) + ringing

    def secondary(self, receivers: Receivers, acoustics: Acoustics | None = None) -> Array:
        """The secondary paths, from the loudspeakers: the true ones, or those through other `acoustics`."""
        acoustics = acoustics or self._acoustics
        loudspeakers = self.rig.loudspeakers
        taps = self._length(acoustics, loudspeakers, receivers)
        _refuse_large(len(receivers.positions) * len(loudspeakers.positions) * taps)
        responses = self._trimmed(_responses_to(acoustics, loudspeakers, receivers, self._sample_rate, taps))
        gain = path_gain(self._scene, acoustics)
        return responses if gain == 1 else gain * responses

    def primary(self, receivers: Receivers) -> Array:
        """The primary paths, from each signal of the primary noise."""
        scene = self._scene
        acoustics = self._acoustics
        rate = self._sample_rate
        positions = receivers.positions
        if scene.recorded_noise is not None:
            return delayed(primary_responses(scene.recorded_noise, positions), longest_lead(scene.references) * rate)
        lengths = []
        if scene.point_sources:
            lengths.append(self._length(acoustics, Transducers(self._placement), receivers))
        for source in scene.noise:
            if isinstance(source, WaveNoise):
                longest = source.path_lengths(positions, scene.center, side=scene.acoustics.open_side).max()
                travel = longest / acoustics.speed_of_sound
                decay = receivers.ringing + acoustics.plane_wave_tail(positions)
                lengths.append(max(int((travel + decay) * rate) + 2 * LEAD, FOLDED))
        taps = max(lengths)
        _refuse_large(len(positions) * scene.signal_count * taps)
        responses = self._trimmed(_primary_responses(scene, acoustics, self._placement, receivers, rate, taps))
        return delayed(responses, longest_lead(scene.references) * rate)

    def _trimmed(self, responses: Array) -> Array:
        return _without_negligible_tail(responses) if self._taps is None else responses

    def references(self, sensed: Sequence[SensedSignal] = ()) -> Array:
        """To the references before their sensor noise: from the noise signals, and then from the `sensed` inputs."""
        signal_count = self._scene.signal_count
        input_count = signal_count + len(sensed)
        amplitudes = np.ones(input_count)
        if (recorded := self._scene.recorded_noise) is not None:
            amplitudes[:signal_count] = np.sqrt(recorded.powers)  # its signals have unit power, as all others do
        parts = []
        for number, sensor in enumerate(connected_sensors(self._scene)):
            microphones = self.rig.references[number]
            if sensor.is_internal_model:
                disturbance = self.primary(Receivers(self.rig.microphones))
                inputs = np.pad(disturbance, [(0, 0), (0, len(sensed)), (LOOP_DELAY, 0)])
            elif microphones is None:
                own = {each.signal: signal_count + at for at, each in enumerate(sensed) if each.sensor == number}
                columns = [own.get(signal, signal) for signal in sensor.signals]
                wait = longest_lead(self._scene.references) - lead_of(sensor.sensor)
                inputs = delayed(np.diag(amplitudes)[columns, :, None], wait * self._sample_rate)
            else:
                heard = self._as_recorded(self.primary(Receivers(microphones)))
                inputs = np.pad(heard, [(0, 0), (0, len(sensed)), (0, 0)])
            parts.append(self._through(sensor, inputs))
        return _stacked(parts)

    def _as_recorded(self, pressures: Array) -> Array:
        """Microphones that serve as references keep a recording's own units, as its other references do."""
        recorded = self._scene.recorded_noise
        return pressures if recorded is None else pressures / recorded.gain

    def _through(self, sensor: ConnectedSensor, to_inputs: Array) -> Array:
        """Responses to a sensor's channels, from those to its inputs."""
        from scipy.signal import fftconvolve

        if not sensor.has_transfer:
            return to_inputs
        filters = sensor_filters(sensor, self._sample_rate)
        taps = _without_negligible_tail(filters.reshape(1, -1, filters.shape[-1])).shape[-1]
        return np.array([fftconvolve(each[:, None, :taps], to_inputs, axes=-1).sum(axis=0) for each in filters])

    def _feedback_paths(self, acoustics: Acoustics) -> list[Array | None]:
        """From the loudspeakers to each sensor. None for one without microphones of its own."""
        return [
            None
            if microphones is None
            else self._through(sensor, self._as_recorded(self.secondary(Receivers(microphones), acoustics)))
            for sensor, microphones in zip(connected_sensors(self._scene), self.rig.references, strict=True)
        ]

    def _to_all_references(self, paths: list[Array | None]) -> Array:
        loudspeakers = len(self._scene.loudspeakers)
        pairs = zip(connected_sensors(self._scene), paths, strict=True)
        return _stacked(
            [np.zeros((each.channel_count, loudspeakers, 1)) if path is None else path for each, path in pairs]
        )

    def _estimated(self, estimate: PathEstimate, modelled: Array, purpose: str, *, seed: int, trial: int) -> Array:
        taps = modelled.shape[-1]
        frequencies = np.maximum(np.fft.rfftfreq(4 * taps, 1 / self._sample_rate), _FIRST_BIN)
        spectra = estimated_spectra(estimate, modelled, frequencies, seed=seed, purpose=purpose, trial=trial)
        return np.moveaxis(np.fft.irfft(spectra, axis=0)[:taps], 0, -1)

    def internal_model(self, *, seed: int, trial: int) -> Array:
        """Ĝ in a scene with an `InternalModel`, for it and the controllers alike. It is from before any room change."""
        scene = self._scene
        rig = rig_for_estimate(scene, self._first_rig)
        responses = Responses(scene, rig, self._placement, self._sample_rate, self._taps)
        modelled = responses.secondary(Receivers(rig.microphones), scene.path_estimate.model(scene.acoustics))
        return self._estimated(scene.path_estimate, modelled, "secondary path", seed=seed, trial=trial)

    def _with_internal_model(self, others: Array | None, own: Array) -> Array:
        """Paths from the loudspeakers to all references, from those to the other sensors and to the `InternalModel`."""
        if others is None:
            others = np.zeros((self._scene.reference_count, own.shape[1], 1))
        taps = max(others.shape[-1], own.shape[-1])
        paths = _padded(others, taps)
        paths[internal_model_channels(self._scene)] = _padded(own, taps)
        return paths

    def feedback_model(self, *, seed: int, trial: int) -> Array | None:
        """The estimate of the paths from the loudspeakers to the references that is taken off them, if any is."""
        neutralization = self._neutralization(seed=seed, trial=trial)
        if not self._scene.has_internal_model:
            return neutralization
        return self._with_internal_model(neutralization, self.internal_model(seed=seed, trial=trial))

    def _neutralization(self, *, seed: int, trial: int) -> Array | None:
        scene = self._scene
        if scene.feedback is None or scene.feedback.neutralization is None:
            return None
        estimate = scene.feedback.neutralization
        estimated = partial(self._estimated, estimate, seed=seed, trial=trial)
        at_start = Responses(scene, self._first_rig, self._placement, self._sample_rate, self._taps)
        pairs = zip(connected_sensors(scene), at_start._feedback_paths(estimate.model(scene.acoustics)), strict=True)
        return self._to_all_references(
            [None if path is None else estimated(path, f"feedback{each.key}") for each, path in pairs]
        )

    def feedback(self, *, seed: int, trial: int) -> Array | None:
        """The true paths from the loudspeakers to the references, less that estimate. None if nothing is left."""
        residual = self._acoustic_feedback(seed=seed, trial=trial)
        if self._scene.has_internal_model:
            model = self.internal_model(seed=seed, trial=trial)
            error = _difference(self.secondary(Receivers(self.rig.microphones)), model)
            # Before a room changes, a loop of zeros keeps the driving signals that the new room will ring with.
            if self._scene.room_changes or not _is_rounding(error, model):
                residual = self._with_internal_model(residual, error)
        # A sample cannot be picked up before it has been computed, so all of the feedback comes one sample late.
        return None if residual is None else np.pad(residual, [(0, 0), (0, 0), (LOOP_DELAY, 0)])

    def _acoustic_feedback(self, *, seed: int, trial: int) -> Array | None:
        """To the reference microphones, after any neutralisation."""
        if self._scene.feedback is None:
            return None
        true = self._to_all_references(self._feedback_paths(self._acoustics))
        model = self._neutralization(seed=seed, trial=trial)
        if model is None:
            return true
        residual = _difference(true, model)
        return None if _is_rounding(residual, model) else residual


def _difference(true: Array, model: Array) -> Array:
    return _padded(true, model.shape[-1]) - _padded(model, true.shape[-1])


def _is_rounding(residual: Array, model: Array) -> bool:
    return bool(np.abs(residual).max() <= _ROUNDING * np.abs(model).max())


def _without_negligible_tail(responses: Array) -> Array:
    """Cut where all that is left of each input's responses is `NEGLECTED`."""
    energy_left = np.cumsum(np.einsum("rst,rst->st", responses, responses)[:, ::-1], axis=1)
    taps = np.count_nonzero((energy_left > NEGLECTED * energy_left[:, -1:]).any(axis=0))
    return np.ascontiguousarray(responses[..., : max(taps, 1)])


def _padded(responses: Array, taps: int) -> Array:
    return np.pad(responses, [(0, 0), (0, 0), (0, max(taps - responses.shape[-1], 0))])


def _stacked(parts: list[Array]) -> Array:
    taps = max(each.shape[-1] for each in parts)
    return np.concatenate([_padded(each, taps) for each in parts])


def _has_plain_waves(acoustics: Acoustics) -> bool:
    """Whether a plane wave reaches each point as a pure delay."""
    return not is_overridden(acoustics, Acoustics, "plane_wave_array")


def _refuse_large(values: int) -> None:
    remedy = "lower sample_rate, cut the responses with response_taps, or use fewer scoring points"
    refuse_past_memory(3 * 8 * values, "the impulse responses and their working copies", remedy)


def _responses_to(
    acoustics: Acoustics, sources: Transducers, receivers: Receivers, sample_rate: float, taps: int
) -> Array:
    parts = [responses_between(model, sources, each, sample_rate, taps) for model, each in receivers.groups(acoustics)]
    return parts[0] if len(parts) == 1 else np.concatenate(parts)


def _primary_responses(
    scene: "Scene", acoustics: Acoustics, placement: Array, receivers: Receivers, sample_rate: float, taps: int
) -> Array:
    """Impulse responses (receiver, signal, tap) with the point sources at `placement`."""
    acoustics = acoustics.with_displaced_sources(scene.source_positions(), placement)
    positions = iter(placement)
    columns = []
    for source in scene.noise:
        if isinstance(source, NoiseSource):
            response = _responses_to(acoustics, Transducers(next(positions)[None]), receivers, sample_rate, taps)
        else:
            assert isinstance(source, WaveNoise)
            lengths = source.path_lengths(receivers.positions, scene.center, side=scene.acoustics.open_side)
            if lengths.min() < 0:
                raise ValueError(
                    f"distance is {source.distance:g} m, so the wave reaches a receiver before the reference; "
                    f"give at least {source.distance - lengths.min() + 0.01:.2f} m"
                )
            is_filtered = receivers.microphones is not None and receivers.microphones.is_filtered
            if _has_plain_waves(acoustics) and not is_filtered:
                response = delayed_impulses(lengths * sample_rate / acoustics.speed_of_sound, taps)
            else:
                spectra = Spectra(taps, sample_rate)
                waves = waves_at(scene, acoustics, source, receivers, spectra.frequencies, is_causal=True)
                response = spectra.responses(waves, taps)
        columns.append(response * (source.strength / np.sqrt(source.components)))
    return np.concatenate(columns, axis=1)
