"""What a controller knows at one frequency."""

import dataclasses
from functools import partial
from typing import TYPE_CHECKING

import numpy as np
from scipy.spatial.distance import cdist
from scipy.special import j0

from ...scene import Scene
from ...scene.base import checks
from ...scene.base.checks import Array
from ...scene.paths.rig import Rig
from ...scene.paths.transfer_functions import Receivers, reference_powers, rig_for_estimate, transfer_to
from .head_tracking import AtHeadPositions, at_head_positions
from .identification import Identification, identify
from .nominal_geometry import NominalGeometry, assumed_speed, known, nominal_geometry, nominal_positions
from .primary_paths import tonal_primary_path
from .survey import Survey, modelled_survey

if TYPE_CHECKING:
    from ..controller import Controller


@known
class Knowledge(NominalGeometry):
    """What a real controller has at one frequency.

    It holds no acoustics model, no source position and no true field, so a controller cannot use them.

    Attributes
    ----------
    frequency, speed_of_sound
        In Hz, and as assumed, in m/s.
    region
        Where it should be quiet.
    reference_count
        The number of reference signals.
    microphones, loudspeakers
        Positions, (M, 3) and (L, 3), or with 2 columns in 2-D.
    noise_directions
        Unit vectors from the region's centre towards each nominal source. Diffuse noise has a row of zeros.
    secondary_path
        The estimate Ĝ of the loudspeaker-to-microphone transfer functions, (M, L).
    reference_power
        The mean ‖x‖² of the reference signals, with the sources at their nominal positions.
    identification
        Recordings from temporary microphones, for a controller that asked for them.
    survey
        `(frequencies, secondary_paths)`: Ĝ at several frequencies, for a controller that calibrates itself.
    is_scored_at_microphones
        Whether the region is only the error microphones.
    at_head_positions
        For a controller with `tracking`: the head's `poses`, and the whole `knowledge` at each.
    """

    frequency: float
    secondary_path: Array
    identification: Identification | None = None
    at_head_positions: "AtHeadPositions[Knowledge] | None" = None

    def __post_init__(self) -> None:
        super().__post_init__()
        checks.number("frequency", self.frequency, above=0)
        object.__setattr__(self, "secondary_path", self._checked_path(self.secondary_path, complex, ndim=2))

    @property
    def wavenumber(self) -> float:
        """In rad/m, at the assumed speed of sound."""
        return 2 * np.pi * self.frequency / self.speed_of_sound

    @property
    def radiation_matrix(self) -> Array:
        """R, (L, L), for which yᴴ R y is the power that the loudspeakers radiate, as monopoles in free field.

        Its unit is the power of one loudspeaker at y = 1, so ∮ ‖p‖² dS far away is yᴴ R y / 4π (over 4k in 2-D).
        """
        if np.isnan(self.loudspeakers).any():
            raise ValueError("the radiated power needs the loudspeakers' positions, which these paths lack")
        phases = self.wavenumber * cdist(self.loudspeakers, self.loudspeakers)
        return np.sinc(phases / np.pi) if self.region.dimension == 3 else j0(phases)

    @classmethod
    def from_scene(
        cls,
        scene: Scene,
        frequency: float,
        *,
        seed: int = 0,
        trial: int = 0,
        controller: "Controller | None" = None,
    ) -> "Knowledge":
        """What a controller in `scene` knows. Name the `controller` if it calibrates, tracks or is identified."""
        frequency = checks.number("frequency", frequency, above=0)
        rig = Rig.of(scene, seed=seed, trial=trial)
        knowledge = cls._measured(scene, rig, controller, seed, frequency=frequency, trial=trial)
        if controller is None or controller.tracking is None:
            return knowledge
        measure = partial(cls._measured, frequency=frequency, trial=trial)
        record = partial(tonal_primary_path, frequency=frequency)
        return dataclasses.replace(
            knowledge, at_head_positions=at_head_positions(scene, rig, controller, seed, measure, record)
        )

    @staticmethod
    def _measured(
        scene: Scene, rig: Rig, controller: "Controller | None", seed: int, *, frequency: float, trial: int
    ) -> "Knowledge":
        model = scene.path_estimate.model(scene.acoustics)
        frequencies = np.array([frequency])
        model.check_frequencies(frequencies)
        transducers = rig_for_estimate(scene, rig)
        path = transfer_to(model, transducers.loudspeakers, Receivers(transducers.microphones), frequencies)[0]
        temporary = None if controller is None else controller.temporary_microphones(scene.region)
        recordings = None if temporary is None else identify(scene, rig, temporary, frequencies, seed)[0]
        power = reference_powers(scene, frequencies)[0]
        survey = None if controller is None else survey_for(controller, scene, rig)
        return knowledge_in_trial(
            scene, frequency, path, recordings, survey=survey, reference_power=power, seed=seed, trial=trial
        )


def survey_for(controller: "Controller", scene: Scene, rig: Rig) -> Survey | None:
    positions = nominal_positions(scene, scene.microphones.positions)
    wanted = controller.survey_frequencies(positions, assumed_speed(scene))
    return None if wanted is None else modelled_survey(scene, rig, wanted)


def knowledge_in_trial(
    scene: Scene,
    frequency: float,
    path: Array,
    recordings: Identification | None,
    *,
    reference_power: float,
    seed: int,
    trial: int,
    survey: Survey | None = None,
) -> Knowledge:
    """Knowledge from the modelled secondary paths, with the errors that this trial draws."""

    def distort(modelled: Array, purpose: str, at: float = frequency) -> Array:
        return scene.path_estimate.distort(modelled, seed=seed, purpose=purpose, frequency=at, trial=trial)

    if recordings is not None:
        recordings = recordings._replace(secondary_path=distort(recordings.secondary_path, "temporary path"))
    if survey is not None:
        paths = [distort(each, "secondary path", float(at)) for at, each in zip(*survey, strict=True)]
        survey = survey._replace(secondary_paths=np.array(paths))
    estimate = distort(path, "secondary path")
    return Knowledge(
        **nominal_geometry(scene),
        frequency=frequency,
        secondary_path=estimate,
        identification=recordings,
        survey=survey,
        reference_power=float(reference_power),
    )
