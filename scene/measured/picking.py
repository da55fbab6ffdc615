"""Choosing a scene's transducers from the measured positions."""

from collections.abc import Mapping
from typing import Any

import numpy as np
from scipy.spatial.distance import cdist

from ..acoustics.model import Acoustics
from ..base import checks
from ..base.checks import Array, point_text
from ..base.notices import warn
from ..readers.recording import SAME_POSITION
from ..regions.points import Points
from ..scene import Scene
from ..sources.primary import Noise, NoiseSource
from ..sources.recorded import RecordedNoise
from ..transducers.arrays import LoudspeakerArray, MicrophoneArray

_FAR = 0.1  # m


def nearest_distinct(wanted: Array, measured: Array, kind: str) -> Array:
    """A different measured position for each wanted one, with the least sum of squared distances."""
    from scipy.optimize import linear_sum_assignment

    if len(wanted) > len(measured):
        raise ValueError(f"the layout has {len(wanted)} {kind}s, but only {len(measured)} were measured; use fewer")
    picked = measured[linear_sum_assignment(cdist(wanted, measured, "sqeuclidean"))[1]]
    distances = np.linalg.norm(picked - wanted, axis=1)
    if distances[worst := distances.argmax()] > _FAR:
        warn(
            f"the {kind} wanted at {point_text(wanted[worst])} became the one measured at {point_text(picked[worst])}, "
            f"{distances[worst]:.2f} m away; check the layout and its units"
        )
    return picked


def nearest_scene(wanted: Scene, measured: Acoustics, sources: Array, receivers: Array) -> Scene:
    """`sources` and `receivers` are the positions that `measured` has."""
    if wanted.recorded_noise is not None:
        raise ValueError("the scene has a RecordedNoise, whose receivers cannot be moved; use scene_by_channel")
    if len(wanted.point_sources) < len(wanted.noise):
        raise ValueError("the scene has plane waves, which cannot be measured; use NoiseSource")
    if wanted.dimension != receivers.shape[1]:
        raise ValueError(f"wanted is {wanted.dimension}-D; give {receivers.shape[1]} coordinates, as measured")
    references = list(wanted.references)
    arrays = [wanted.microphones, *(each for each in references if isinstance(each, MicrophoneArray))]
    used = nearest_distinct(np.vstack([each.positions for each in arrays]), receivers, "receiver")
    places = np.split(used, np.cumsum([len(each) for each in arrays[:-1]], dtype=int))
    moved = iter([array.replace(positions=place) for array, place in zip(arrays, places, strict=True)])
    microphones = next(moved)
    references = [next(moved) if isinstance(each, MicrophoneArray) else each for each in references]
    picked = nearest_distinct(np.vstack([wanted.loudspeakers.positions, wanted.source_positions()]), sources, "source")
    loudspeakers, noise = np.split(picked, [len(wanted.loudspeakers)])
    inside = receivers[wanted.region.contains(receivers)]
    scored = inside[cdist(inside, used).min(axis=1) > SAME_POSITION]
    if len(scored) == 0:
        span = f"{point_text(receivers.min(axis=0))} to {point_text(receivers.max(axis=0))}"
        raise ValueError(
            f"no measured receiver is left in the region to score on; they span {span}, "
            "so move or enlarge the region, or use fewer microphones"
        )
    return wanted.replace(
        acoustics=measured,
        microphones=microphones,
        references=references or None,
        loudspeakers=wanted.loudspeakers.replace(positions=loudspeakers),
        noise=[source.replace(position=position) for source, position in zip(wanted.noise, noise, strict=True)],
        scoring_points=scored,
        identification_noise=_nearest_conditions(wanted, sources),
    )


def _nearest_conditions(wanted: Scene, sources: Array) -> list[list[Noise]] | None:
    """The `identification_noise` at measured sources, of which the loudspeakers get the nearest first."""
    if wanted.identification_noise is None:
        return None
    conditions: list[list[Noise]] = []
    for each in wanted.identification_scenes:
        if len(each.point_sources) < len(each.noise):
            raise ValueError("identification_noise has plane waves, which cannot be measured; use NoiseSource")
        picked = nearest_distinct(np.vstack([each.loudspeakers.positions, each.source_positions()]), sources, "source")
        places = picked[len(each.loudspeakers) :]
        conditions.append([source.replace(position=at) for source, at in zip(each.noise, places, strict=True)])
    return conditions


def by_channel(positions: Array, roles: Mapping[str, Any]) -> dict[str, Array]:
    """The positions for each role. No channel may have two."""
    taken: dict[int, str] = {}
    picked = {}
    for role, given in roles.items():
        channels = [
            checks.whole_number(role, each, at_least=0, at_most=len(positions) - 1) for each in np.ravel(given).tolist()
        ]
        if not channels:
            raise ValueError(f"{role} is empty; give at least one channel")
        for channel in channels:
            if channel in taken:
                raise ValueError(f"channel {channel} is in {taken[channel]} and again in {role}; give each one role")
            taken[channel] = role
        picked[role] = positions[channels]
    return picked


def scene_at(
    measured: Acoustics, picked: Mapping[str, Array], recorded: RecordedNoise | None, snr_db: float | None
) -> Scene:
    return Scene(
        Points(picked.get("scored", picked["microphones"])),
        MicrophoneArray(picked["microphones"], snr_db=snr_db),
        LoudspeakerArray(picked["loudspeakers"]),
        recorded or [NoiseSource(position) for position in picked["noise"]],
        acoustics=measured,
        reference_microphones=MicrophoneArray(picked["references"], snr_db=snr_db) if "references" in picked else None,
    )
