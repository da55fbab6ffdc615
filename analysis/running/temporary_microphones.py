"""The warning about temporary microphones that cannot stand for the region."""

import numpy as np
from scipy.spatial import KDTree

from ...control import Controller
from ...scene import Scene
from ...scene.base.notices import warn

_FAR = 0.5  # m from the region. Set by hand: over a quarter of a wavelength from 170 Hz on.


def warn_about_distant_microphones(label: str, controller: Controller, scene: Scene) -> None:
    temporary = controller.temporary_microphones(scene.region) if scene.has_positions else None
    if temporary is None or np.shape(temporary)[1:] != (scene.dimension,):
        return  # the identification refuses a wrong shape
    distance = KDTree(scene.scored_points).query(temporary)[0].min()
    if distance > _FAR:
        warn(
            f"the nearest temporary microphone of {label!r} is {distance:.3g} m from the region, so they say little "
            "of it; put them in the region, and give their positions in metres"
        )
