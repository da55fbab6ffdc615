"""The size of a quiet zone that no walls end."""

import numpy as np
import pytest
from advice import HIGH_EFFORT, allow

from quietzone import scene as qs
from quietzone.analysis import evaluate, plot, quiet_zone_size
from quietzone.analysis.results import fields
from quietzone.control import MultipointControl
from quietzone.scene.base.geometry import even_directions

MPC = {"MPC": MultipointControl()}
SEAT = qs.Ball(0.2, center=(6, 0, 1.5), grid=(3, 3, 3))
DOME = qs.Hemisphere(5, count=20)


def at_the_source(region, frequencies):
    """A loudspeaker 5 cm from the source, which at low frequencies makes all directions quiet."""
    microphone, loudspeaker = qs.MicrophoneArray([SEAT.center]), qs.LoudspeakerArray([(0, 0.05, 0)])
    scene = qs.Scene(region, microphone, loudspeaker, qs.NoiseSource((0, 0, 0)))
    return evaluate(scene, MPC, frequencies, iterations="steady")


@allow(HIGH_EFFORT)
@pytest.mark.parametrize("iterations", ["steady", 300])
def test_a_sliver_behind_the_zone_does_not_decide_its_size(iterations):
    scene = qs.Scene(
        SEAT,
        qs.MicrophoneArray.sphere(8, 0.22, snr_db=40).moved(SEAT.center),
        qs.LoudspeakerArray([(4, y, z) for y in (-0.5, 0.5) for z in (0.7, 1.7)]),
        qs.NoiseSource((0, 0, 1)),
        acoustics=qs.Ground(flow_resistivity=2e5),
    )
    assert quiet_zone_size(evaluate(scene, MPC, [200], iterations=iterations)).item() == pytest.approx(2.4, abs=0.2)


def test_a_long_ellipsoid_has_no_slivers():
    extents = np.linalg.norm(even_directions(98, 3) / (5, 1, 1), axis=1) ** -3
    np.testing.assert_array_equal(fields._without_slivers(extents, 3), extents)


def test_a_zone_that_few_rays_find_is_not_cut_to_nothing():
    extents = np.r_[np.zeros(93), np.ones(5)]
    np.testing.assert_array_equal(fields._without_slivers(extents, 3), extents)


def test_quiet_without_an_end_is_infinite_and_marked_in_the_plot():
    results = at_the_source(SEAT, [50, 100])
    assert np.isinf(quiet_zone_size(results)).all()
    ax = plot.quiet_zone(results)
    (marks,) = [line for line in ax.lines if line.get_gid() == "infinity"]
    assert marks.get_xdata().tolist() == [50, 100]
    assert ax.get_xlim()[0] <= 50
    legend = ax.get_legend() or ax.figure.legends[0]
    assert "no end found" in [text.get_text() for text in legend.get_texts()]


def test_a_hemisphere_needs_a_listener():
    results = at_the_source(DOME, [50])
    with pytest.raises(ValueError, match=r"Hemisphere .* around"):
        quiet_zone_size(results)
    assert quiet_zone_size(results, around=SEAT.center).item() > 0


def test_a_hemisphere_among_zones_has_no_size():
    results = at_the_source(qs.Zones({"power": DOME, "seat": SEAT}), [50])
    with pytest.warns(UserWarning, match="NaN for power: a Hemisphere"):
        sizes = quiet_zone_size(results)
    assert sizes.isnull().values.ravel().tolist() == [True, False]
