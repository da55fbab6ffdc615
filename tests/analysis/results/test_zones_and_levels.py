"""Zones, levels, and the field as data."""

import numpy as np
import pytest
from scenes import JITTER, small_scene

from quietzone import control as qc
from quietzone import scene as qs
from quietzone.analysis import (
    evaluate,
    evaluate_broadband,
    load,
    plot,
    pressure_field,
    quiet_zone_size,
    rerun,
    save,
    summary,
    sweep,
    write_report,
)
from quietzone.scene.base.weightings import third_octaves, weighting

METHODS = {
    "MPC": qc.MultipointControl(),
    "Total": qc.TotalKernelControl(),
    "Individual": qc.IndividualKernelControl(),
    "Learned": qc.LearnedKernelControl(),
    "Harmonic": qc.HarmonicControl(),
    "Remote": qc.RemoteMicrophoneControl(),
}
TOTAL = {"Total": qc.TotalKernelControl()}
SEATS = {"$left": qs.Ball(0.1, center=(0, 0.4, 0), grid=(5, 5, 5)), "right": qs.Ball(0.06, center=(0, -0.4, 0))}
SOURCE = (-2.5, 0.4, 0.1)

# IEC 61672-1, table 3: the nominal frequency, and the A- and C-weighting in dB.
IEC = [
    (20, -50.5, -6.2), (25, -44.7, -4.4), (31.5, -39.4, -3.0), (40, -34.6, -2.0), (50, -30.2, -1.3),
    (63, -26.2, -0.8), (80, -22.5, -0.5), (100, -19.1, -0.3), (125, -16.1, -0.2), (160, -13.4, -0.1),
    (200, -10.9, 0), (250, -8.6, 0), (315, -6.6, 0), (400, -4.8, 0), (500, -3.2, 0), (630, -1.9, 0), (800, -0.8, 0),
    (1000, 0, 0), (1250, 0.6, 0), (1600, 1.0, -0.1), (2000, 1.2, -0.2), (2500, 1.3, -0.3), (3150, 1.2, -0.5),
    (4000, 1.0, -0.8), (5000, 0.5, -1.3), (6300, -0.1, -2.0), (8000, -1.1, -3.0), (10_000, -2.5, -4.4),
    (12_500, -4.3, -6.2), (16_000, -6.6, -8.5), (20_000, -9.3, -11.2),
]  # fmt: skip


def tonal(scene, methods=METHODS):
    return evaluate(scene, methods, [150, 350], iterations=300, trials=2)


def broadband(scene, methods=METHODS):
    return evaluate_broadband(scene, methods, duration=1, taps=16, sample_rate=1000, signal=qs.BandNoise(100, 350))


def two_seats(**zones):
    around = [qs.MicrophoneArray.sphere(8, 0.13, snr_db=40).moved(each.center) for each in SEATS.values()]
    return small_scene(region=qs.Zones(SEATS, **zones), microphones=around[0] + around[1])


def level(pressures):
    power = (abs(pressures) ** 2).mean("point")
    return 10 * np.log10((power.sum("signal") if "signal" in power.dims else power) / 4e-10)


@pytest.mark.parametrize("run", [tonal, broadband])
def test_one_zone_is_the_plain_region(run):
    scene = small_scene(snr_db=40)
    plain, zoned = run(scene), run(scene.replace(region=qs.Zones({"all": scene.region})))
    np.testing.assert_allclose(zoned.noise_reduction, plain.noise_reduction, atol=1e-6)
    np.testing.assert_allclose(zoned.zone_reduction.sel(zone="all"), plain.noise_reduction, atol=1e-6)


def test_effort_goes_into_the_zones_by_their_weights():
    def reached(scene, methods):
        results = evaluate(scene, methods, [350], iterations=5000)
        return summary(results).zone_reduction

    methods = {name: METHODS[name] for name in ("Total", "Individual", "Learned", "Remote")}
    even, left = (reached(two_seats(weights=each), methods) for each in (None, {"right": 0.01}))
    assert ((left - even).sel(zone="$left") < -1).all()
    assert ((left - even).sel(zone="right") > 1).all()


@pytest.mark.parametrize(
    ("frequencies", "grid"),
    [([200], (3, 3, 3)), ([200, 3000], (3, 3, 3)), ([200, 3000], (2, 1, 1))],
    ids=["control band", "upper band, some points", "upper band, all points"],
)
def test_broadband_scores_weight_the_mean_power_of_each_zone(frequencies, grid):
    """The zones lie 0.8 m and 2.5 m from a monopole, so their powers differ tenfold."""
    near = qs.Cuboid((0.04, 0.04, 0.04), center=(-1.7, 0.4, 0.1), grid=grid)
    far = qs.Cuboid((0.04, 0.04, 0.04), grid=(2, 2, 2))
    scene = small_scene(region=qs.Zones({"near": near, "far": far}, weights={"far": 3}))
    results = evaluate_broadband(
        scene,
        {"MPC": METHODS["MPC"]},
        signal=qs.Tones(frequencies),
        sample_rate=8000,
        control_rate=2000,
        duration=1,
        taps=8,
    ).isel(method=0, trial=0, time=-2)

    distances = [np.linalg.norm(zone.scoring_points - SOURCE, axis=1) for zone in (near, far)]
    before = np.array([0.25, 0.75]) * [np.mean((4 * np.pi * each) ** -2) for each in distances]
    after = before * 10 ** (results.zone_reduction.values / 10)
    assert results.noise_power.item() == pytest.approx(len(frequencies) / 2 * before.sum(), rel=0.02)
    assert results.noise_reduction.item() == pytest.approx(10 * np.log10(after.sum() / before.sum()), abs=0.05)


def test_the_space_between_zones_does_not_count():
    zones = qs.Zones(SEATS)
    points, volumes = qs.Gauss().rule(zones, 5.0)
    assert zones.contains(points).all()
    assert volumes[points[:, 1] > 0].sum() == pytest.approx(volumes.sum() / 2)


@pytest.mark.parametrize(
    ("build", "message"),
    [
        (lambda: qs.Zones({}), "parts is empty"),
        (lambda: qs.Zones(SEATS, weights={"rear": 1}), "a name in weights"),
        (lambda: qs.Zones(SEATS, weights=dict.fromkeys(SEATS, 0)), "all weights are 0"),
        (lambda: qs.Zones({"a": qs.Ball(0.1), "b": qs.Disc(0.1)}), "2-D and others 3-D"),
        (lambda: two_seats().replace(scoring_points=[(0, 0.4, 0)]), "the zone 'right' has no scoring point"),
        (lambda: qs.NoiseSource(SOURCE, level_db=80, amplitude=2), "give only one"),
        (lambda: small_scene(noise=[qs.NoiseSource(SOURCE, level_db=80), qs.NoiseSource((3, 0, 0))]), "only some"),
    ],
)
def test_bad_zones_and_levels_are_refused(build, message):
    with pytest.raises(ValueError, match=message):
        build()


def test_weightings_and_bands_follow_the_standard():
    nominal, a, c = np.transpose(IEC)
    exact = 1000 * 10 ** (np.arange(-17, 14) / 10)
    assert 10 * np.log10(weighting("A", exact)) == pytest.approx(a, abs=0.06)
    assert 10 * np.log10(weighting("C", exact)) == pytest.approx(c, abs=0.06)
    assert third_octaves(20_000)[0] == pytest.approx(nominal)


@pytest.mark.parametrize("noise", [qs.NoiseSource((-2, 0, 0), level_db=83), qs.PlaneWave((-1, 0, 0), level_db=76.98)])
def test_a_level_is_that_at_one_metre(noise):
    scene = small_scene(region=qs.Ball(0.01), noise=noise)
    assert evaluate(scene, TOTAL, [100], iterations=1).level_before.item() == pytest.approx(76.98, abs=0.01)
    tone = evaluate_broadband(scene, TOTAL, duration=4, taps=8, signal=qs.Tones([100]))
    assert tone.level_before.values.ravel() == pytest.approx(76.98 + np.array([0, -19.1, -0.3]), abs=0.1)
    assert tone.band_level_before.sel(band=100).item() == pytest.approx(76.98, abs=0.05)


def test_bands_add_up_to_the_level():
    scene = two_seats().replace(noise=qs.NoiseSource(SOURCE, level_db=80))
    results = evaluate_broadband(scene, TOTAL, duration=8, taps=32, signal=qs.BandNoise(100, 500))
    total = 10 * np.log10((10 ** (results.band_level_after / 10)).sum("band"))
    np.testing.assert_allclose(total, results.level_after.sel(weighting="Z"), atol=0.05)
    change = (results.level_after - results.level_before).sel(weighting="Z")
    np.testing.assert_allclose(change, results.zone_reduction.isel(time=-1), atol=1)


def real_rig(noise):
    scene = two_seats()
    return scene.replace(
        microphones=scene.microphones.replace(tolerance=qs.Tolerance(gain_db=1, phase_deg=5, position=0.01)),
        loudspeakers=scene.loudspeakers.replace(
            tolerance=qs.Tolerance(gain_db=1, position=0.01), response=qs.Driver(80), directivity=qs.FirstOrder(0.7)
        ),
        noise=noise,
        acoustics=qs.WithScatterers(qs.FreeField(temperature=30), qs.RigidSphere(0.06, center=(0, 0.4, 0))),
    )


@pytest.mark.parametrize(
    "noise", [qs.NoiseSource(SOURCE, level_db=80, perturbation=JITTER), qs.DiffuseNoise(waves=6, level_db=70)]
)
def test_the_field_gives_the_levels_that_were_scored(noise):
    scene = real_rig(noise)
    results = tonal(scene, TOTAL)
    for zone, indices in scene.scored_zones.items():
        before, after = (pressure_field(results, scene.scored_points[indices], method=each) for each in (None, "Total"))
        assert before.units == "Pa"
        np.testing.assert_allclose(level(before), results.level_before.sel(zone=zone), atol=1e-6)
        np.testing.assert_allclose(level(after), results.level_after.sel(zone=zone)[0, :, -1], atol=1e-6)


def test_the_field_of_a_broadband_result_gives_a_tones_reduction():
    scene = small_scene()
    results = evaluate_broadband(scene, TOTAL, duration=20, taps=16, signal=qs.Tones([250]), latency=0.002)
    before, after = (
        pressure_field(results, scene.scored_points, method=each, frequency=250) for each in (None, "Total")
    )
    assert (level(after) - level(before)).item() == pytest.approx(summary(results).noise_reduction.item(), abs=0.1)


@pytest.mark.parametrize("run", [tonal, broadband])
@pytest.mark.slow
def test_a_real_rig_is_saved_rerun_and_reported(run, tmp_path):
    results = run(real_rig(qs.NoiseSource(SOURCE, level_db=80)), TOTAL)
    save(results, tmp_path / "rig.nc")
    loaded = load(tmp_path / "rig.nc")
    assert loaded.identical(results)
    np.testing.assert_allclose(rerun(loaded).level_after, results.level_after, atol=1e-9)
    write_report(loaded, tmp_path / "rig.html")
    assert "$left" in (tmp_path / "rig.html").read_text(encoding="utf-8")


def test_a_sweep_keeps_zones_levels_and_fields():
    def build(loudness):
        return real_rig(qs.NoiseSource(SOURCE, level_db=loudness)), TOTAL

    results = sweep(build, {"loudness": [70, 90]}, [200], iterations="steady")
    np.testing.assert_allclose(summary(results).level_after.diff("loudness"), 20, atol=1e-6)
    field = pressure_field(results, [(0, 0, 0)], method="Total")
    np.testing.assert_allclose(field.sel(loudness=90), 10 * field.sel(loudness=70))


def test_one_point_of_a_diffuse_field_has_a_quiet_zone_a_tenth_of_a_wavelength_across():
    """With a distant loudspeaker the residual is, by our own sum,
    1 + 1 - 2 sinc(kr) cos(kr cos θ): -10 dB at 0.087 λ across along its axis, and at 0.176 λ across sideways."""
    scene = qs.Scene(
        qs.Ball(0.01), qs.MicrophoneArray([(0, 0, 0)]), qs.LoudspeakerArray([(40, 0, 0)]), qs.DiffuseNoise(waves=200)
    )
    results = evaluate(scene, {"MPC": qc.MultipointControl()}, [200, 500], iterations="steady")

    def wavelengths(**options):
        return (quiet_zone_size(results, **options) * results.frequency / 343).values.ravel()

    assert wavelengths(along=(1, 0, 0)) == pytest.approx([0.087] * 2, abs=0.003)
    assert wavelengths(along=(0, 1, 0)) == pytest.approx([0.176] * 2, abs=0.004)
    assert wavelengths() == pytest.approx([0.138] * 2, abs=0.005)


def test_quiet_zones_are_by_zone_and_follow_a_selection():
    results = evaluate(two_seats(), TOTAL, [100, 150], iterations="steady")
    sizes = quiet_zone_size(results)
    assert sizes.dims == ("method", "frequency", "trial", "zone")
    assert (sizes > 0.1).all()
    drawn = plot.quiet_zone(results.sel(zone="right")).lines
    assert len(drawn) == 2
    np.testing.assert_allclose(drawn[0].get_ydata(), sizes.sel(zone="right").values.ravel())
