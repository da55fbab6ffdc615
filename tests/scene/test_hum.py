"""Sources with a level for each tone."""

import numpy as np
import pytest
import xarray as xr

from quietzone import scene as qs
from quietzone.analysis import evaluate, evaluate_broadband, load, optimize_layout, pressure_field, rerun, save, summary
from quietzone.analysis.reporting.tables import summary_text
from quietzone.control import Knowledge, MultipointControl, RemoteMicrophoneControl

HUM = {100: 80, 200: 70, 400: 65}
A_WEIGHTS = np.array([-19.1, -10.9, -4.8])  # IEC 61672-1
MPC = {"mpc": MultipointControl()}
SCENE = qs.Scene(
    qs.Ball(0.1, grid=(3, 3, 3)),
    qs.MicrophoneArray([(0, 0, 0)]),
    qs.LoudspeakerArray([(-1, 0.4, 0)]),
    qs.NoiseSource((-10, 0, 0), level_db=HUM),
)


def total(levels):
    return 10 * np.log10(np.sum(10 ** (np.asarray(levels) / 10)))


@pytest.fixture(scope="module")
def results():
    return evaluate(SCENE, MPC, list(HUM), record=[1000])


def test_each_tone_has_its_level_and_the_summary_their_total(results):
    levels = np.array(list(HUM.values())) - 20
    assert results.level_before.values.ravel() == pytest.approx(levels, abs=0.01)
    table = summary(results)
    assert table.level_before.sel(weighting="Z").item() == pytest.approx(total(levels), abs=0.01)
    assert table.level_before.sel(weighting="A").item() == pytest.approx(total(levels + A_WEIGHTS), abs=0.06)
    after = levels + A_WEIGHTS + results.noise_reduction.values.ravel()
    assert table.level_after.sel(weighting="A").item() == pytest.approx(total(after), abs=0.06)
    assert summary(results.sel(frequency=[100])).level_before.sel(weighting="A") == pytest.approx(60 - 19.1, abs=0.06)
    assert "totals of the tones" in summary_text(results)
    assert "after (dBA)" in summary_text(results)


def test_there_is_no_total_if_a_tone_is_masked(results):
    table = summary(results.assign(level_after=results.level_after.where(results.frequency != 100)))
    assert table.level_after.isnull().all()
    assert table.level_before.notnull().all()


def test_a_tone_that_joined_results_hold_twice_counts_once(results):
    parts = [results.sel(frequency=[100, 200]), results.sel(frequency=[200, 400])]
    joined = summary(xr.concat(parts, "frequency", data_vars="minimal"))
    assert joined.level_before.sel(weighting="Z").item() == pytest.approx(total([60, 50, 45]), abs=0.01)
    assert joined.level_after.values == pytest.approx(summary(results).level_after.values)


def test_its_reductions_are_those_of_a_plain_source(results):
    plain = evaluate(SCENE.replace(noise=qs.NoiseSource((-10, 0, 0), level_db=70)), MPC, list(HUM), record=[1000])
    assert results.noise_reduction.values == pytest.approx(plain.noise_reduction.values, abs=1e-3)
    assert "weighting" not in summary(plain).coords


def test_a_broadband_run_plays_the_tones_and_has_the_same_totals(results):
    played = evaluate_broadband(SCENE, MPC, duration=4, taps=96)
    tonal, broadband = summary(results), summary(played)
    assert broadband.level_before.values.ravel() == pytest.approx(tonal.level_before.values.ravel(), abs=0.05)
    assert broadband.level_after.values.ravel() == pytest.approx(tonal.level_after.values.ravel(), abs=1)
    before, after = (
        abs(pressure_field(played, [(0, 0, 0)], method=each, frequency=400)).item() for each in (None, "mpc")
    )
    assert 20 * np.log10(before / 2e-5) == pytest.approx(45, abs=0.01)
    assert after < before / 10


def test_its_signal_has_unit_power():
    samples = next(SCENE.noise[0].own_signal.chunks(2000, np.random.default_rng(0)))
    assert np.mean(samples[:20] ** 2) == pytest.approx(1)  # over one period


def test_the_reference_has_each_tones_share_of_the_power():
    powers = 10 ** (np.array(list(HUM.values())) / 10)
    found = [Knowledge.from_scene(SCENE, frequency).reference_power for frequency in HUM]
    assert found == pytest.approx(powers / powers.sum())


def test_a_tone_is_found_at_a_frequency_that_was_rounded():
    scene = SCENE.replace(noise=qs.NoiseSource((-10, 0, 0), level_db={100: 80, 1000 / 3: 70}))
    assert evaluate(scene, MPC, [333.3333], record=[10]).level_before.item() == pytest.approx(50, abs=0.01)


def test_sources_sound_only_at_their_own_tones():
    fan = qs.PlaneWave((-1, 0, 0), level_db={150: 50, 200: 50})
    both = evaluate(SCENE.replace(noise=[*SCENE.noise, fan]), {"remote": RemoteMicrophoneControl()}, [100, 150, 200])
    assert both.level_before.values.ravel() == pytest.approx([60, 50, 53.01], abs=0.01)
    assert both.noise_reduction.isel(iteration=-1).max() < -15


def test_it_is_saved_and_rerun(results, tmp_path):
    save(results, tmp_path / "hum.nc")
    assert summary(rerun(load(tmp_path / "hum.nc"))).level_after.equals(summary(results).level_after)
    assert "80 dB at 100 Hz" in SCENE._repr_html_()


def test_a_layout_is_chosen_for_its_tones():
    candidates = qs.LoudspeakerArray([(1, 0, 0), (-1, 0, 0), (0, 1, 0)])
    placed = optimize_layout(SCENE, list(HUM), loudspeaker_candidates=candidates, controller=MPC["mpc"])
    assert placed.loudspeakers.positions.tolist() == [[-1, 0, 0]]


@pytest.mark.parametrize(
    ("build", "cause"),
    [
        (lambda: evaluate(SCENE, MPC, [100, 150]), "150 Hz, but no source has a tone there"),
        (lambda: qs.NoiseSource((1, 0, 0), level_db=[80, 70]), "one for each tone"),
        (lambda: qs.NoiseSource((1, 0, 0), level_db={}), "one for each tone"),
        (lambda: qs.NoiseSource((1, 0, 0), level_db={0: 80}), "a frequency in level_db"),
        (lambda: qs.NoiseSource((1, 0, 0), level_db=[(100, 80), (100, 70)]), "twice"),
        (lambda: qs.NoiseSource((1, 0, 0), level_db=HUM, signal=qs.Tones(100)), "sets the signal too"),
    ],
)
def test_mistakes_are_named(build, cause):
    with pytest.raises(ValueError, match=cause):
        build()


def beside(level_db, **settings):
    return qs.NoiseSource((-10, 0.05, 0), level_db=level_db, **settings)


@pytest.mark.parametrize(
    "noise",
    [
        qs.DiffuseNoise(waves=4, level_db={100: 80}),
        [*SCENE.noise, beside({100: 80, 150: 70})],
        [*SCENE.noise, beside(80, signal=qs.Tones(100))],
    ],
)
def test_a_broadband_run_warns_of_a_tone_that_incoherent_signals_share(noise):
    with pytest.warns(UserWarning, match="play 100 Hz, .* depend on the seed; use evaluate"):
        evaluate_broadband(SCENE.replace(noise=noise), MPC, duration=1, taps=32, bound=False)


@pytest.mark.parametrize(("tone", "amplitudes", "level"), [(100, "constant", 66.02), (160, None, 63.01)])
def test_tones_in_phase_and_distinct_tones_have_their_level_without_a_warning(tone, amplitudes, level):
    noise = [qs.NoiseSource((-10, 0, 0), level_db={100: 80}), beside({tone: 80})]
    played = evaluate_broadband(SCENE.replace(noise=noise, amplitudes=amplitudes), MPC, duration=2, taps=32)
    assert played.level_before.sel(weighting="Z").item() == pytest.approx(level, abs=0.05)
