"""The identification stage of virtual sensing: recordings with temporary microphones in place."""

from collections.abc import Sequence
from typing import Any, NamedTuple, Self

import numpy as np
from scipy.spatial import KDTree
from scipy.spatial.distance import cdist

from ...scene import Scene
from ...scene.acoustics.model import MIN_DISTANCE
from ...scene.base import checks
from ...scene.base.checks import Array
from ...scene.base.randomness import complex_normal, keyed_generator
from ...scene.paths.rig import Rig
from ...scene.paths.transfer_functions import PrimaryFields, Receivers, rig_for_estimate, transfer_to

SNAPSHOTS = 1000  # of the disturbance, from which its covariances are estimated


class _Spectra(NamedTuple):
    secondary_path: Array
    noise_covariance: Array
    noise_cross_covariance: Array


class Recordings(NamedTuple):
    """Where the temporary microphones stood, and each condition of the primary noise apart.

    Attributes
    ----------
    positions
        (V, 3), without any that a scatterer left no room for.
    gains
        What each one's rows in the `Identification` were scaled by, (V,).
    covariances
        The mean of [d; d_temporary] dᴴ in each condition, without those gains, as (condition, M + V, M).
    """

    positions: Array
    gains: Array
    covariances: Array


class Identification(_Spectra):
    """What the stage measures, with the primary sources at their nominal positions and sensor noise on.

    It is a tuple of its first three attributes. In `Zones`, each temporary microphone is scaled by the root of its
    zone's weight. The covariances are means over the scene's `identification_noise`, if it has any.

    Attributes
    ----------
    secondary_path
        The estimated paths to the V temporary microphones, (V, L).
    noise_covariance
        The mean of d dᴴ at the M permanent microphones, with the loudspeakers off, (M, M).
    noise_cross_covariance
        The mean of d_temporary dᴴ, (V, M).
    recordings
        A named tuple of the temporary microphones' `positions` and `gains`, and the `covariances` of each condition.
    """

    recordings: Recordings | None = None

    @classmethod
    def of(cls, secondary_path: Array, recordings: Recordings) -> Self:
        """From the `secondary_path` without the gains."""
        gains = recordings.gains[:, None]
        permanent, temporary = np.split(recordings.covariances.mean(axis=0), [recordings.covariances.shape[2]])
        identification = cls(gains * secondary_path, permanent, gains * temporary)
        identification.recordings = recordings
        return identification

    def _replace(self, **changes: Any) -> Self:
        changed = super()._replace(**changes)
        changed.recordings = self.recordings
        return changed


def checked_temporary(scene: Scene, temporary: Array) -> Array:
    positions = checks.positions("the temporary microphones", temporary, (scene.dimension,))
    if not scene.acoustics.is_continuous and scene.scoring_points is not None:
        positions = _measured_in_place_of_grid(scene, positions)
    # Those that a head is in the way of are worn on it.
    positions = scene.acoustics.settled(positions, positions)
    positions = positions[~scene.acoustics.is_solid(positions)]
    if not len(positions):
        raise ValueError("all temporary microphones are inside a scatterer; give positions outside it")
    scene.acoustics.check_receivers(positions, "temporary microphone {}")
    _refuse_on_sources(scene, positions)
    return positions


def _refuse_on_sources(scene: Scene, positions: Array) -> None:
    noise = np.vstack([each.source_positions() for each in scene.identification_scenes])
    for name, sources in (("a noise source", noise), ("a loudspeaker", scene.loudspeakers.positions)):
        is_on = (cdist(positions, sources) < MIN_DISTANCE).any(axis=1)
        if is_on.any():
            index = is_on.argmax()
            raise ValueError(
                f"temporary microphone {index} at {checks.point_text(positions[index])} is on {name}, "
                "where the pressure is infinite; move one of them"
            )


def _measured_in_place_of_grid(scene: Scene, positions: Array) -> Array:
    """A controller that picks points of the region's grid cannot know which were measured, so it gets the nearest."""
    is_on_grid = not KDTree(scene.region.scoring_points).query(positions)[0].any()
    is_measured = scene.acoustics.contains(positions).all()
    if is_measured or not is_on_grid:
        return positions
    return scene.scored_points[np.unique(KDTree(scene.scored_points).query(positions)[1])]


def identify(scene: Scene, rig: Rig, temporary: Array, frequencies: Array, seed: int) -> list[Identification]:
    """Simulate the stage at each frequency. It takes place once for each rig, before its trials."""
    temporary = checked_temporary(scene, temporary)
    model = scene.path_estimate.model(scene.acoustics)
    model.check_receivers(temporary, "temporary microphone {}")
    model.check_apart(scene.loudspeakers.positions, temporary)
    paths = transfer_to(model, rig_for_estimate(scene, rig).loudspeakers, Receivers(probes=temporary), frequencies)
    receivers = Receivers(rig.microphones, temporary)
    gains = np.sqrt(scene.region.shares(temporary))
    conditions = scene.identification_scenes
    fields = [
        PrimaryFields(each, each.acoustics, each.source_positions(), receivers, frequencies) for each in conditions
    ]
    recorded = []
    for index, frequency in enumerate(frequencies):
        generator = keyed_generator(seed, "identification", frequency=frequency)
        covariances = disturbance_covariances(conditions, [each.at(index) for each in fields], generator)
        recorded.append(Identification.of(paths[index], Recordings(temporary, gains, covariances)))
    return recorded


def disturbance_covariances(
    conditions: Sequence[Scene], fields: Sequence[Array], generator: np.random.Generator
) -> Array:
    """Those of `Recordings`, from each condition's primary paths, (receiver, signal), to all microphones."""
    covariances = []
    for scene, field in zip(conditions, fields, strict=True):
        permanent = len(scene.microphones)
        shape = field.shape[1], SNAPSHOTS
        amplitudes = complex_normal(generator, *shape) if scene.has_random_amplitudes else np.ones(shape)
        pressures = field @ amplitudes
        noise_power = scene.microphones.noise_ratio * np.mean(np.abs(pressures[:permanent]) ** 2)
        pressures += np.sqrt(noise_power) * complex_normal(generator, *pressures.shape)
        covariances.append(pressures @ pressures[:permanent].conj().T / SNAPSHOTS)
    return np.array(covariances)
