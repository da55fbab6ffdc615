"""What holds for a duct, the ground and a window alike."""

import matplotlib.pyplot as plt
import numpy as np
import pytest
from scenes import error_db

from quietzone import scene as qs
from quietzone.analysis import evaluate_broadband, load, optimize_layout, plot, rerun, save, summary, sweep
from quietzone.control import MultipointControl
from quietzone.scene.acoustics.sampling import spectrum_at
from quietzone.scene.paths.impulse_responses import Responses
from quietzone.scene.paths.rig import Rig
from quietzone.scene.paths.transfer_functions import PrimaryFields, Receivers

pytestmark = pytest.mark.filterwarnings("ignore::quietzone.analysis.ControlWarning", "ignore:.*the bound is -inf")

MPC = {"mpc": MultipointControl()}
MODELS = {
    "duct": qs.Duct((100, 0.2, 0.2), (50, 0.1, 0)),
    "resonant duct": qs.Duct((6, 0.3, 0.2), (3, 0.1, 0), ends=("rigid", "open"), attenuation=0.5),
    "rigid ground": qs.Ground(),
    "soft ground": qs.Ground(flow_resistivity=50_000),
    "window": qs.Window(0.5, 0.4),
}
KINDS = "duct", "soft ground", "window"
SOURCES = [(-2.5, 0.03, 0.1), (-0.6, 0.1, 0.05), (0.1, -0.1, 0)]
RECEIVERS = [(1.5, -0.1, 0.2), (2.4, 0, 0.1)]
each_model = pytest.mark.parametrize("model", MODELS.values(), ids=MODELS)
each_kind = pytest.mark.parametrize("model", [MODELS[name] for name in KINDS], ids=KINDS)


def rig(model):
    tolerance = qs.Tolerance(gain_db=0.2, phase_deg=1, position=0.003)
    return qs.Scene(
        qs.Cuboid((0.2, 0.1, 0.1), center=(1.8, 0, 0.1), grid=(3, 2, 2)),
        qs.MicrophoneArray([(1.6, 0.1, 0.1), (2, -0.1, 0.1)], snr_db=40, tolerance=tolerance),
        qs.LoudspeakerArray([(0.1, 0.1, 0.1)], tolerance=tolerance),
        qs.NoiseSource(SOURCES[0], level_db=70),
        acoustics=model,
    )


@each_model
def test_it_is_reciprocal(model):
    frequencies = [30, 400, 1500]
    there, back = model.transfer(SOURCES, RECEIVERS, frequencies), model.transfer(RECEIVERS, SOURCES, frequencies)
    assert error_db(there, back.values.swapaxes(1, 2)) < -200


@each_model
def test_the_fft_of_an_impulse_response_is_the_transfer_function(model):
    frequencies = np.linspace(20, 800, 27)
    found = spectrum_at(model.impulse_responses(SOURCES, RECEIVERS, sample_rate=2000).values, frequencies, 2000)
    expected = model.transfer(SOURCES, RECEIVERS, frequencies).values
    assert max(map(error_db, found, expected)) < -55


@each_model
def test_nothing_arrives_early_and_a_shorter_response_is_the_start_of_the_whole(model):
    source, receiver = [(-2.9, 0.03, 0.1)], [(2.9, 0, 0.1)]
    whole, start = (
        model.impulse_responses(source, receiver, sample_rate=3000, taps=n).values.ravel() for n in (None, 150)
    )
    assert abs(whole[: 51 - 16]).max() < 1e-2 * abs(whole).max()
    assert error_db(start, np.pad(whole, (0, 150))[:150]) < -55


@pytest.mark.parametrize("name", ["rigid ground", "soft ground", "window"])
@pytest.mark.parametrize(
    "noise", [qs.PlaneWave((-1, 0.2, 0.5), distance=6), qs.DiffuseNoise(waves=3, distance=6)], ids=repr
)
def test_waves_have_the_same_paths_in_both_domains(name, noise):
    scene = rig(MODELS[name]).replace(noise=noise)
    receivers, frequencies = Receivers(probes=np.array([*RECEIVERS, (-1, 1, 2.5)])), np.array([60.0, 330, 700])
    responses = Responses(scene, Rig.of(scene), scene.source_positions(), 2000, None).primary(receivers)
    fields = PrimaryFields(scene, scene.acoustics, scene.source_positions(), receivers, frequencies)
    assert error_db(spectrum_at(responses, frequencies, 2000), [fields.at(index) for index in range(3)]) < -50


@each_kind
def test_a_sweep_with_tolerances_is_saved_and_rerun(model, tmp_path):
    def build(temperature):
        return rig(model.at_temperature(temperature)), MPC

    save(sweep(build, {"temperature": [0, 30]}, [200], record=[500], trials=2), tmp_path / "swept.nc")
    stored = load(tmp_path / "swept.nc")
    assert stored.noise_reduction.max() < -15
    assert len(np.unique(stored.noise_reduction)) == 4
    assert np.array_equal(rerun(stored).noise_reduction, stored.noise_reduction)


@pytest.mark.slow
@each_kind
def test_a_broadband_run_and_a_layout_search_work(model):
    results = evaluate_broadband(rig(model), MPC, signal=qs.BandNoise(80, 300), duration=3, taps=64)
    assert summary(results).noise_reduction.item() < -15
    candidates = qs.LoudspeakerArray([(x, 0.1, 0.1) for x in (0.1, 0.8, 2.6)])
    placed = optimize_layout(rig(model), [150, 250], loudspeaker_candidates=candidates, controller=MPC["mpc"])
    assert placed.loudspeakers.positions[0, 0] < 1


@pytest.mark.parametrize(
    ("name", "plane", "label"),
    [("duct", "xy", "Walls"), ("soft ground", "xz", "Ground"), ("window", "xy", "Walls"), ("window", "yz", "Opening")],
)
def test_it_is_drawn_at_the_scale_of_the_rig(name, plane, label):
    ax = plot.layout(rig(MODELS[name]), plane=plane, ax=plt.subplots()[1])
    assert label in [each.get_text() for each in (ax.get_legend() or ax.figure.legends[0]).get_texts()]
    assert np.ptp(ax.get_xlim()) < 8
    if name == "window":
        across = np.concatenate([line.get_xydata()[:, plane.index("y")] for line in ax.lines])
        assert abs(across).min() == pytest.approx(0.25)
