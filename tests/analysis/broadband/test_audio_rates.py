"""Control at a low rate inside a scene at a high one."""

import json

import numpy as np
import pytest
import scipy.signal
import soundfile
from scenes import small_scene
from sounds import curve, run

from quietzone import scene as qs
from quietzone.analysis import export_filters, plot, pressure_field, summary, write_audio
from quietzone.analysis.broadband.rates import converter_delay, lowest_control_rate, split_blocks

WIDE = qs.Mix([qs.BandNoise(100, 600), qs.BandNoise(2000, 12_000)], levels_db=(0, -10))


@pytest.fixture(scope="module")
def wide():
    scene = small_scene(40)
    return run(scene.replace(noise=scene.noise[0].replace(level_db=80)), signal=WIDE, sample_rate=48_000, duration=4)


@pytest.mark.parametrize(
    ("rate", "band", "expected"), [(48_000, 600, 2000), (44_100, 600, 2100), (48_000, 19_000, 48_000)]
)
def test_the_control_rate_is_a_whole_fraction(rate, band, expected):
    assert lowest_control_rate(rate, band) == expected


def test_the_two_bands_add_up_to_the_power_at_any_frequency():
    for frequency in (100, 800, 815, 830, 845, 1000, 1900, 9000):
        tone = np.sqrt(2) * np.cos(2 * np.pi * frequency * np.arange(200_000) / 24_000)
        blocks = split_blocks(iter([tone]), 2000, 12)
        lower, upper, whole, _ = [next(blocks) for _ in range(3)][-1]
        np.testing.assert_array_equal(whole, tone[48_000:72_000])
        assert np.mean(lower**2) + np.mean(upper**2) == pytest.approx(1, abs=0.01)
        if frequency <= 800:
            np.testing.assert_allclose(lower, whole[::12], atol=1e-3)


def test_an_audio_rate_is_the_low_rate_with_the_converters_as_latency():
    delay, tones = converter_delay(48_000, 2000, 600), qs.Tones([150, 420, 590])
    assert 1e-3 < delay < 3e-3
    high, low = (
        run(signal=tones, sample_rate=48_000, taps=2, duration=4),
        run(signal=tones, latency=delay, taps=2, duration=4),
    )
    assert (high.sample_rate, high.control_rate) == (48_000, 2000)
    np.testing.assert_allclose(curve(high)[2:], curve(low)[2:], atol=0.1)
    assert (
        abs(curve(run(signal=tones, sample_rate=48_000, converter_delay=0, taps=2, duration=4))[-1] - curve(high)[-1])
        > 1
    )
    fields = [pressure_field(each, [(0, 0, 0)], method="mpc", frequency=420) for each in (high, low)]
    np.testing.assert_allclose(*fields, rtol=0.05)


def test_what_lies_above_the_control_counts_in_every_score(wide):
    floor = 10 * np.log10(1 / 11)
    assert floor - 0.3 < wide.causal_bound < floor + 0.7
    for name in ("noise_reduction", "microphone_reduction"):
        assert floor - 0.3 < curve(wide, name)[2:].mean() < floor + 1.2
    densities = 10 ** (wide.spectrum_before[:, 0] / 10)
    assert densities.integrate("frequency").item() == pytest.approx(wide.noise_power.mean().item(), rel=0.15)
    assert densities.sel(frequency=slice(2000, None)).sum() / densities.sum() == pytest.approx(1 / 11, rel=0.15)
    levels = summary(wide).sel(weighting="Z")
    assert (levels.level_after - levels.level_before).item() == pytest.approx(
        summary(wide).noise_reduction.item(), abs=0.7
    )
    plot.spectra(wide).figure.canvas.draw()


def test_listening_files_keep_the_full_band_and_filters_the_control_rate(wide, tmp_path):
    (before, rate), (after, _) = (soundfile.read(each) for each in write_audio(wide, tmp_path, duration=2))
    assert (rate, len(before)) == (48_000, 96_000)
    gains = 10 * np.log10(scipy.signal.welch(after, nperseg=480)[1] / scipy.signal.welch(before, nperseg=480)[1])
    assert gains[2:5].max() < -12
    assert abs(gains[21:120]).max() < 0.01
    export_filters(wide, tmp_path / "w.wav")
    assert soundfile.info(tmp_path / "w.wav").samplerate == 3200
    assert '"sample_rate_hz": 3200' in export_filters(wide, tmp_path / "w.csv")[-1].read_text()


def test_moves_count_samples_of_the_scene_and_the_rate_can_stay():
    noise = small_scene().noise[0].replace(motion=qs.Move((-5, 0.8, 0.2), start=24_000))
    found = run(small_scene(noise=noise), signal=qs.Tones([200, 3000]), sample_rate=24_000, duration=2)
    np.testing.assert_allclose(found.noise_power[1:5] / found.noise_power.values[5:9], 4, rtol=0.03)
    plain = run(sample_rate=24_000, control_rate=None, duration=0.1, damping=None, response_taps=200)
    assert plain.control_rate == 24_000
    assert json.loads(plain.settings)["settings"]["converter_delay"] is None


def test_the_references_hold_all_up_to_half_the_control_rate():
    """So the filter cannot amplify unseen what hardware would pass on to the loudspeakers."""
    signal = qs.BandNoise(100, 3000)
    found = run(signal=signal, sample_rate=8000, control_rate=2000, converter_delay=0.0005, duration=3, taps=24)
    gains = np.sum(abs(np.fft.rfft(found["filter"].values[0, 0, :, 0], 200)) ** 2, axis=0)  # every 10 Hz
    assert gains[86:].mean() < gains[10:60].mean()
