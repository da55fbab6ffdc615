"""What a duct, the ground and a window refuse or warn of, and how they are drawn."""

from itertools import pairwise

import matplotlib.pyplot as plt
import numpy as np
import pytest
from scipy.io import wavfile

from quietzone import scene as qs
from quietzone.analysis import evaluate, evaluate_broadband, plot
from quietzone.analysis.broadband.experiment import BroadbandExperiment
from quietzone.analysis.broadband.stages import Stage
from quietzone.control import MultipointControl
from quietzone.scene.acoustics.sampling import spectrum_at
from quietzone.scene.display.plan import draw_region
from quietzone.scene.paths.transfer_functions import Receivers
from quietzone.scene.validation import warn_about_scale

MPC = {"mpc": MultipointControl()}
DUCT = qs.Scene(
    qs.Cuboid((0.5, 0.3, 0.2), center=(3.4, 0, 0), grid=(5, 3, 3)),
    qs.MicrophoneArray([(2.9, 0, 0.1)], snr_db=40),
    qs.LoudspeakerArray([(2.2, 0.15, 0)]),
    qs.NoiseSource((0.3, 0.03, 0.02)),
    acoustics=qs.Duct((4, 0.3, 0.2)),
)
WINDOW = qs.Scene(
    qs.Hemisphere(2, count=60),
    qs.MicrophoneArray([(0.4, 0, 0)], snr_db=40),
    qs.LoudspeakerArray([(0, 0.12, 0.12)]),
    qs.PlaneWave((-1, 0.2, 0)),
    acoustics=qs.Window(0.5, 0.4),
)
each_scene = pytest.mark.parametrize("scene", [DUCT, WINDOW], ids=["duct", "window"])


@pytest.fixture
def fan(tmp_path):
    wavfile.write(tmp_path / "fan.wav", 48000, np.random.default_rng(0).normal(0, 0.1, 48000).astype("f4"))
    return qs.AudioFile(tmp_path / "fan.wav")


@each_scene
def test_the_paths_of_a_full_band_recording_are_extended_from_a_low_rate(scene, fan, monkeypatch):
    asked = []
    responses = BroadbandExperiment.responses

    def noted(self, trial, **settings):
        asked.append(settings.get("sample_rate") or 0)
        assert max(asked) < 6000
        return responses(self, trial, **settings)

    monkeypatch.setattr(BroadbandExperiment, "responses", noted)
    experiment = BroadbandExperiment(scene, MPC, signal=fan, sample_rate=16000, control_rate=2000)
    paths = Stage(experiment, 0, 0, None).wideband_primary(Receivers(probes=np.array([(1.0, 0.1, 0)])), 48000)
    assert max(asked) > 4000
    assert abs(spectrum_at(paths, np.array([15000.0]), 48000)) > 0.01


def test_a_window_refuses_a_slow_control_rate_unless_it_is_asked_for(fan):
    with pytest.raises(ValueError, match=r"minutes .* give control_rate=4000, or control_rate=16000 to wait"):
        evaluate_broadband(WINDOW, MPC, signal=fan, sample_rate=16000)
    for rate in 4000, 16000:
        assert BroadbandExperiment(WINDOW, MPC, signal=fan, sample_rate=16000, control_rate=rate).rate == rate


@each_scene
@pytest.mark.parametrize(("control_rate", "working"), [("auto", 3200), (2000, 2000), (None, 4000)])
def test_a_sample_rate_past_the_band_is_refused_with_one_that_works(scene, fan, control_rate, working):
    with pytest.raises(ValueError, match=f"give sample_rate={working} and no control_rate"):
        evaluate_broadband(scene, MPC, signal=fan, sample_rate=48000, control_rate=control_rate)
    BroadbandExperiment(scene, MPC, signal=fan, sample_rate=working)


@pytest.mark.parametrize("noise", [qs.PlaneWave((-1, 0, 0)), qs.DiffuseNoise(waves=2)], ids=["plane", "diffuse"])
def test_a_wave_whose_reference_is_too_near_is_told_its_distance(noise):
    bed = qs.Scene(
        qs.Ball(0.1, center=(5, 0, 0), grid=(3, 3, 3)),
        qs.MicrophoneArray([(5, 0, 0)], snr_db=40),
        qs.LoudspeakerArray([(0, 0, 0)]),
        noise,
    )
    with pytest.warns(UserWarning) as caught:
        evaluate_broadband(bed, MPC, signal=qs.BandNoise(50, 700), duration=1, taps=16)
    (text,) = (str(each.message) for each in caught if "acoustic lead" in str(each.message))
    assert "distance=6 or more" in text
    assert "loudspeakers" not in text


def test_the_spacing_on_a_hemisphere_is_the_true_one():
    with pytest.warns(UserWarning, match="scoring points are 0.61 m apart, too far for the lobes"):
        warn_about_scale(WINDOW, 3000)


@pytest.mark.parametrize(
    "scene",
    [DUCT.replace(acoustics=qs.Duct((4000, 300, 200))), WINDOW.replace(acoustics=qs.Window(50, 40))],
    ids=["duct in mm", "window in cm"],
)
def test_a_size_in_another_unit_is_questioned(scene, fan):
    for call in (
        lambda: evaluate(scene, MPC, [200]),
        lambda: evaluate_broadband(scene, MPC),
        lambda: evaluate_broadband(scene, MPC, signal=fan),
        lambda: scene.acoustics.impulse_responses([(1, 0, 0)], [(2, 0, 0)], sample_rate=2000),
    ):
        with pytest.raises(ValueError, match="check that its size is in metres"):
            call()


def test_a_hemisphere_over_the_ground_is_told_to_face_up():
    machine = {"acoustics": qs.Ground(), "noise": qs.NoiseSource((0, 0, 0))}
    with pytest.raises(ValueError, match=r"facing=\(0, 0, 1\)"):
        WINDOW.replace(**machine)
    WINDOW.replace(region=qs.Hemisphere(5, facing=(0, 0, 1)), **machine)


def test_a_head_in_the_ground_is_told_to_rise():
    with pytest.raises(ValueError, match=r"reaches into the ground.* a z of 0\.09 m or more"):
        qs.WithScatterers(qs.Ground(), qs.RigidSphere(0.09))


@pytest.mark.parametrize("scene", [DUCT, DUCT.replace(acoustics=qs.Ground(), region=qs.Ball(0.1, center=(4, 0, 1)))])
def test_a_source_that_is_perturbed_out_of_the_air_blames_its_perturbation(scene):
    noise = qs.NoiseSource((0, 0, 0), perturbation=qs.CartesianJitter(0.05))
    with pytest.raises(ValueError, match=r"(outside the duct|below the ground)[^;]*; give it a smaller perturbation"):
        evaluate(scene.replace(noise=noise), MPC, [200], trials=10)


def test_a_window_is_drawn_in_3d_as_a_hole_in_one_wall():
    ax = plot.layout_3d(WINDOW, ax=plt.figure().add_subplot(projection="3d"))
    outlines = [np.array(line.get_data_3d()) for line in ax.lines]
    wall, opening = (np.ptp(each, axis=1) for each in outlines if each.shape == (3, 5))
    assert opening == pytest.approx([0, 0.5, 0.4])
    assert wall[1:].min() > 4


@pytest.mark.parametrize("plane", ["xy", "xz"])
@pytest.mark.parametrize(("ends", "closed"), [("anechoic", set()), (("rigid", "open"), {0})])
def test_only_the_rigid_ends_of_a_duct_are_drawn_closed(plane, ends, closed):
    ax = plot.layout(DUCT.replace(acoustics=qs.Duct((4, 0.3, 0.2), ends=ends)), plane=plane, ax=plt.subplots()[1])
    strokes = [stroke for line in ax.lines for stroke in pairwise(line.get_xydata())]
    assert strokes
    assert {start[0] for start, end in strokes if start[1] != end[1]} == closed


@pytest.mark.parametrize("region", [DUCT.region, WINDOW.region, qs.Points([(0, 0, 0)])], ids=["box", "dome", "points"])
def test_a_region_shows_on_a_dark_map(region):
    figure, ax = plt.subplots(figsize=(2, 2), facecolor="navy")
    ax.set_axis_off()
    draw_region(ax, region, [0, 1], over_map=True)
    figure.canvas.draw()
    assert np.asarray(figure.canvas.buffer_rgba())[..., 0].max() > 150


def test_louder_control_above_the_cut_on_of_a_duct_names_the_cross_modes():
    with pytest.warns(UserWarning) as caught:
        evaluate(DUCT, MPC, [600], iterations="steady")
    (text,) = (str(each.message) for each in caught if "makes the region louder" in str(each.message))
    assert "cut-on frequency of 572 Hz" in text
    assert "cross modes" in text
    assert "nearer" not in text


@pytest.mark.filterwarnings("error")
def test_one_microphone_that_silences_a_duct_is_not_called_poor():
    """It leaves most of a diffuse field undetermined, but below cut-on there is only the plane wave."""
    scene = qs.Scene(
        qs.Cuboid((1, 0.2, 0.2), center=(5, 0, 0), grid=(9, 3, 3)),
        qs.MicrophoneArray([(4.2, 0.1, 0)]),
        qs.LoudspeakerArray([(3.4, 0.1, 0)]),
        qs.NoiseSource((0.5, 0.05, 0.03)),
        acoustics=qs.Duct(size=(6, 0.2, 0.2), origin=(0, 0.1, 0.1)),
    )
    results = evaluate(scene, {"MPC": MultipointControl()}, [400], iterations="steady")
    assert results.bound.item() + 6 < results.noise_reduction.item() < -60
