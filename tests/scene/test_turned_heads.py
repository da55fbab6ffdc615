"""A head that is already turned at the start of a run."""

import numpy as np

from quietzone import scene as qs


def test_ears_follow_a_tilt_about_an_axis_of_the_room():
    """The head looks along y, so its left ear is towards -x. A turn of 30° about y lifts that ear by half a radius."""
    head = qs.RigidSphere(0.1).turned(90)
    tilted = qs.WithScatterers(qs.FreeField(), head.turned(30, axis=(0, 1, 0)))
    scene = qs.Scene(
        qs.Points([(-0.1, 0, 0), (0.1, 0, 0)]),
        qs.MicrophoneArray([(0, -0.2, 0)]),
        qs.LoudspeakerArray([(0, -0.4, 0)]),
        qs.NoiseSource((2, 1.5, 0.3)),
        acoustics=qs.WithScatterers(qs.FreeField(), head),
        room_changes=qs.RoomChange(tilted, iteration=10),
    )
    left = 0.1 * np.array([-np.sqrt(3) / 2, 0, 0.5])
    np.testing.assert_allclose(scene.scoring_at(10).points, [left, -left], atol=1e-9)
