"""What a controller knows in the time domain."""

import dataclasses
import math
from collections.abc import Callable, Iterable, Iterator
from functools import cached_property, partial
from typing import TYPE_CHECKING, Any

import numpy as np

from ...scene import Scene
from ...scene.acoustics.sampling import USABLE_BAND, spectrum_at
from ...scene.base import checks
from ...scene.base.checks import Array
from ...scene.base.randomness import keyed_generator
from ...scene.paths.estimates import estimated_spectra
from ...scene.paths.impulse_responses import Responses
from ...scene.paths.recorded import disturbance_factors
from ...scene.paths.rig import Rig
from ...scene.paths.transfer_functions import Receivers, rig_for_estimate, with_phases_and_coherence
from ...scene.references.channels import internal_model_channels
from .head_tracking import AtHeadPositions, at_head_positions
from .identification import Identification, Recordings, checked_temporary, disturbance_covariances
from .nominal_geometry import NominalGeometry, known, nominal_geometry
from .primary_paths import broadband_primary_path
from .survey import Survey
from .tonal import Knowledge
from .weighting import MAX_RISE_DB, Weighting

if TYPE_CHECKING:
    from ..controller import Controller

# Interpolation filters ring for about this many periods of the highest frequency. Set by hand.
_RINGING = 60
# s: what one core of a desktop processor needs for a solve in a car. `bench_cars.py` measures it.
SOLVE_TIME = 0.125
_FIRST_BIN = 1e-3  # bins, in place of 0 Hz


@known
class BroadbandKnowledge(NominalGeometry):
    """What a real controller has in the time domain.

    Attributes
    ----------
    speed_of_sound, region, microphones, loudspeakers, noise_directions, reference_count, reference_power, survey
        As in `Knowledge`.
    is_scored_at_microphones, at_head_positions
        As in `Knowledge`.
    sample_rate
        Of the controller, in Hz.
    secondary_path
        The estimate Ĝ as impulse responses, (M, L, tap), at `sample_rate` Hz.
    taps
        The length of the control filters.
    latency_samples
        How late the references reach the filter.
    min_frequency, max_frequency
        The ends of the controlled band in Hz.
    block_size, damping
        The run's settings for the built-in algorithm.
    peak_limits
        The driving signal at which each loudspeaker clips, if they have limits.
    feedback_path
        The estimate, (R, L, tap), with which feedback has been taken off the references, if it has. In the
        channels of an `InternalModel` it is Ĝ.
    internal_model
        The slice of the references that an `InternalModel` gives, if there is one.
    identification
        For a controller that asked for temporary microphones: their recordings, by index into `frequencies`.
    weighting, max_rise_db, solve_time
        The run's settings: what level to minimise, how far a third octave may rise, and the seconds that a solve takes.
    """

    sample_rate: float
    secondary_path: Array
    taps: int
    max_frequency: float
    min_frequency: float = 20.0
    latency_samples: int = 0
    block_size: int = 256
    damping: float | None = 1e-3
    peak_limits: Array | None = None
    feedback_path: Array | None = None
    identification: Callable[[int], Identification] | None = None
    weighting: Weighting | None = None
    max_rise_db: float | None = None
    solve_time: float = SOLVE_TIME
    at_head_positions: "AtHeadPositions[BroadbandKnowledge] | None" = None
    internal_model: slice | None = None

    def __post_init__(self) -> None:
        super().__post_init__()
        checks.number("max_frequency", self.max_frequency, above=0, at_most=USABLE_BAND * self.sample_rate)
        for name, least in (("taps", 1), ("block_size", 1), ("latency_samples", 0)):
            object.__setattr__(self, name, checks.whole_number(name, getattr(self, name), at_least=least))
        object.__setattr__(self, "secondary_path", self._checked_path(self.secondary_path, float, ndim=3))

    @cached_property
    def frequencies(self) -> Array:
        """The bins, in Hz, of an FFT that is long enough to design weighting filters with."""
        return _design_frequencies(self.secondary_path.shape[-1], self.sample_rate, self.max_frequency)

    def by_frequency(self, count: int | None = None) -> Iterator[Knowledge]:
        """The `Knowledge` at each of `frequencies`, or at the first `count`."""
        spectra = np.fft.rfft(self.secondary_path, 2 * (len(self.frequencies) - 1))
        geometry = {field.name: getattr(self, field.name) for field in dataclasses.fields(NominalGeometry)}
        for index, frequency in enumerate(self.frequencies[:count]):
            recordings = None if self.identification is None else self.identification(index)
            yield Knowledge(
                **geometry, frequency=frequency, secondary_path=spectra[..., index], identification=recordings
            )

    def surveyed_for(self, controller: "Controller") -> "BroadbandKnowledge":
        """With the `survey` that the controller needs, within the controlled band."""
        wanted = controller.survey_frequencies(self.microphones, self.speed_of_sound)
        if wanted is None or self.survey is not None:
            return self
        wanted = wanted * min(1, self.max_frequency / wanted.max())
        return dataclasses.replace(
            self, survey=Survey(wanted, spectrum_at(self.secondary_path, wanted, self.sample_rate))
        )

    @classmethod
    def from_scene(
        cls,
        scene: Scene,
        *,
        sample_rate: float = 2000.0,
        taps: int = 256,
        latency_samples: int = 0,
        max_frequency: float | None = None,
        seed: int = 0,
        trial: int = 0,
        controller: "Controller | None" = None,
    ) -> "BroadbandKnowledge":
        """What a controller in `scene` knows. Name the `controller` if it tracks or uses temporary microphones."""
        rate = checks.number("sample_rate", sample_rate, above=0)
        highest = checks.number("max_frequency", max_frequency or USABLE_BAND * rate, above=0)
        settings: dict[str, Any] = {"taps": taps, "latency_samples": latency_samples, "seed": seed, "trial": trial}
        return next(knowledge_of_each(scene, [controller], sample_rate=rate, max_frequency=highest, **settings))


def knowledge_of_each(
    scene: Scene, controllers: Iterable["Controller | None"], *, seed: int, trial: int, **settings: Any
) -> Iterator[BroadbandKnowledge]:
    """All controllers share one estimate of the secondary path. One that tracks a head also has its own."""

    def measure(scene: Scene, rig: Rig, controller: "Controller", seed: int) -> BroadbandKnowledge:
        return next(_measured(scene, rig, [controller], seed=seed, trial=trial, **settings))

    controllers = list(controllers)
    rig = Rig.of(scene, seed=seed, trial=trial)
    known = _measured(scene, rig, controllers, seed=seed, trial=trial, **settings)
    for controller, knowledge in zip(controllers, known, strict=True):
        if controller is None or controller.tracking is None:
            yield knowledge
            continue
        record = partial(
            broadband_primary_path, sample_rate=settings["sample_rate"], response_taps=settings.get("response_taps")
        )
        tracked = at_head_positions(scene, rig, controller, seed, measure, record)
        yield dataclasses.replace(knowledge, at_head_positions=tracked)


def _measured(
    scene: Scene,
    rig: Rig,
    controllers: Iterable["Controller | None"],
    *,
    sample_rate: float,
    max_frequency: float,
    seed: int,
    trial: int,
    response_taps: int | None = None,
    **settings: Any,
) -> Iterator[BroadbandKnowledge]:
    model = scene.path_estimate.model(scene.acoustics)
    true = Responses(scene, rig, scene.source_positions(), sample_rate, response_taps)
    for_estimate = Responses(scene, rig_for_estimate(scene, rig), scene.source_positions(), sample_rate, response_taps)
    modelled = for_estimate.secondary(Receivers(for_estimate.rig.microphones), model)
    frequencies = _design_frequencies(modelled.shape[-1], sample_rate, max_frequency)
    estimate = partial(estimated_spectra, scene.path_estimate, frequencies=frequencies, seed=seed, trial=trial)
    if scene.has_internal_model:
        path = true.internal_model(seed=seed, trial=trial)
    else:
        # A phase error is no causal filter; what it puts before time 0 is dropped.
        taps = np.fft.irfft(estimate(modelled, purpose="secondary path"), axis=0)[: modelled.shape[-1]]
        path = np.moveaxis(taps, 0, -1)
    settings |= {"sample_rate": sample_rate, "max_frequency": max_frequency, **nominal_geometry(scene)}
    settings["reference_power"] = float(np.sum(true.references() ** 2))
    settings["peak_limits"] = scene.loudspeakers.peak_limits
    settings["feedback_path"] = true.feedback_model(seed=seed, trial=trial)
    settings["internal_model"] = internal_model_channels(scene)
    if scene.has_internal_model and settings.get("max_rise_db") is None:
        settings["max_rise_db"] = MAX_RISE_DB
    common = BroadbandKnowledge(secondary_path=path, **settings)
    for controller in controllers:
        temporary = None if controller is None else controller.temporary_microphones(scene.region)
        if temporary is None:
            yield common
            continue
        temporary = checked_temporary(scene, temporary)
        paths = estimate(for_estimate.secondary(Receivers(probes=temporary), model), purpose="temporary path")
        conditions = scene.identification_scenes
        fields = []
        for each in conditions:
            receivers = Receivers(rig.microphones, temporary)
            if each.recorded_noise is not None:
                size = 2 * (len(frequencies) - 1)
                fields.append(disturbance_factors(each.recorded_noise, receivers.positions, sample_rate, size))
                continue
            primary = Responses(each, rig, each.source_positions(), sample_rate, response_taps).primary(receivers)
            fields.append(with_phases_and_coherence(each, spectrum_at(primary, frequencies, sample_rate)))
        recorded = partial(_recorded, paths, fields, conditions, temporary, seed)
        yield dataclasses.replace(common, identification=recorded)


def _design_frequencies(path_taps: int, sample_rate: float, max_frequency: float) -> Array:
    """The bins of an FFT of twice the modelling delay. Kernels need a frequency above 0, so the first is nudged."""
    delay = path_taps + math.ceil(_RINGING * sample_rate / max_frequency)
    return np.maximum(np.arange(delay + 1), _FIRST_BIN) * sample_rate / (2 * delay)


def _recorded(
    paths: Array, fields: list[Array], conditions: list[Scene], temporary: Array, seed: int, index: int
) -> Identification:
    # The same draws at each frequency keep the filters short.
    generator = keyed_generator(seed, "identification")
    covariances = disturbance_covariances(conditions, [each[index] for each in fields], generator)
    gains = np.sqrt(conditions[0].region.shares(temporary))
    return Identification.of(paths[index], Recordings(temporary, gains, covariances))
