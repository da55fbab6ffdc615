"""The cost of listening files follows the band that has sound, and what they hold does not."""

import numpy as np
import pytest
import soundfile
from scenes import small_scene

from quietzone import scene as qs
from quietzone.analysis import evaluate_broadband, write_audio
from quietzone.analysis.export import auralization
from quietzone.control import MultipointControl
from quietzone.scene.base import memory


def run(tones):
    settings = {"sample_rate": 48_000, "max_frequency": 600, "duration": 2, "taps": 8}
    return evaluate_broadband(small_scene(), {"MPC": MultipointControl()}, signal=qs.Tones(tones), **settings)


@pytest.mark.parametrize(("tones", "needed"), [([200, 500], 2000), ([200, 3000], 8000), ([200, 15_000], 48_000)])
def test_paths_are_made_at_the_lowest_rate_that_holds_the_noise(tones, needed, tmp_path, monkeypatch):
    results = run(tones)
    rates = []
    response_array = qs.FreeField.response_array

    def watched(self, sources, receivers, sample_rate, taps):
        rates.append(sample_rate)
        return response_array(self, sources, receivers, sample_rate, taps)

    monkeypatch.setattr(qs.FreeField, "response_array", watched)
    sounds = np.array([soundfile.read(each)[0] for each in write_audio(results, tmp_path, duration=1)])
    assert max(rates) == needed
    assert sounds.shape == (2, 48_000)

    before, after = abs(np.fft.rfft(sounds[:, 24_000:])) ** 2  # in bins of 2 Hz
    low, high = np.array(tones) // 2
    assert before[high] == pytest.approx(before[low], rel=0.01)
    assert np.delete(before, [low, high]).sum() < 1e-6 * before.sum()
    assert after[low] < 0.03 * before[low]


def test_memory_is_checked_before_the_work(tmp_path, monkeypatch):
    results = run([200])
    monkeypatch.setattr(memory, "available_memory", lambda: 1e9)
    monkeypatch.setattr(auralization, "Stages", None)
    with pytest.raises(ValueError, match=r"2 sounds of 600 s would take .* shorter duration"):
        write_audio(results, tmp_path, duration=600, sample_rate=192_000)


@pytest.mark.parametrize("progress", [True, False])
def test_long_work_shows_progress(progress, tmp_path, monkeypatch, capsys):
    monkeypatch.setattr(auralization, "_QUIET_SECONDS", 0)
    write_audio(run([200]), tmp_path, duration=2, progress=progress)
    assert ("2/2" in capsys.readouterr().err) == progress


DOME = qs.Hemisphere(3, facing=(0, 0, 2), count=20)
SEAT = qs.Ball(0.1, center=(4, 0, 1), grid=(3, 3, 3))


@pytest.mark.parametrize(
    ("region", "point"),
    [
        (DOME, (0, 0, 3)),
        (DOME.rotated([[0, 0, 1], [0, 1, 0], [-1, 0, 0]]).moved((0.1, 0, 0)), (3.1, 0, 0)),
        (qs.Zones({"power": DOME, "seat": SEAT}), (0, 0, 3)),
        (qs.Zones({"seat": SEAT, "power": DOME}), SEAT.center),
    ],
)
def test_a_hemisphere_is_heard_at_its_pole_and_not_among_the_sources(region, point, tmp_path):
    microphone, loudspeaker = qs.MicrophoneArray([(0, 2, 1)]), qs.LoudspeakerArray([(0, 0.1, 0)])
    scene = qs.Scene(region, microphone, loudspeaker, qs.NoiseSource((0, 0, 0)))
    results = evaluate_broadband(scene, {"MPC": MultipointControl()}, signal=qs.Tones(100), duration=1, taps=8)
    by_default = write_audio(results, tmp_path / "default", duration=0.2)
    chosen = write_audio(results, tmp_path / "chosen", duration=0.2, point=point)
    for one, other in zip(by_default, chosen, strict=True):
        np.testing.assert_allclose(soundfile.read(one)[0], soundfile.read(other)[0], atol=1e-6)
