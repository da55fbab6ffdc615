"""Reading, checking and resampling recordings."""

import os
from itertools import islice

import numpy as np
import pytest
import soundfile
import xarray as xr
from recordings import recorded

from quietzone import scene as qs
from quietzone.scene.base.known_data import KnownData
from quietzone.scene.sources.resampling import Output, low_pass, resampled

X, D = np.split(np.random.default_rng(0).uniform(-0.5, 0.5, (4000, 5)).astype(np.float32), [3], axis=1)


def samples(noise):
    return np.concatenate(list(noise._blocks()))


def written(path, values, rate=8000, subtype="FLOAT"):
    soundfile.write(path, values, rate, subtype)
    return path


def test_every_form_gives_the_same_samples(tmp_path):
    pyfar = pytest.importorskip("pyfar")
    both = np.hstack([X, D]).astype(float)
    whole = written(tmp_path / "all.wav", both[:, ::-1])
    singles = [written(tmp_path / f"{index}.wav", each) for index, each in enumerate(X.T)]
    for noise in (
        qs.RecordedNoise(X, D, 8000),
        qs.RecordedNoise(X.tolist(), xr.DataArray(D.T, dims=("microphone", "time")), 8000),
        qs.RecordedNoise(pyfar.Signal(X.T, 8000), D),
        qs.RecordedNoise(singles, str(written(tmp_path / "d.wav", D))),
        qs.RecordedNoise(whole, whole, reference_channels=[4, 3, 2], disturbance_channels=[1, 0]),
    ):
        assert (noise.sample_rate, noise.duration) == (8000, 0.5)
        np.testing.assert_allclose(samples(noise), both - both.mean(axis=0), atol=1e-12)
        np.testing.assert_allclose(noise.powers, both.var(axis=0))
        assert qs.RecordedNoise.from_json(noise.to_json()) == noise
        np.testing.assert_allclose(
            samples(noise.with_references([2, 1]).with_references(1)), samples(noise)[:, [1, 3, 4]]
        )


def test_start_skips_the_same_samples_of_every_file(tmp_path):
    both = np.hstack([X, D]).astype(float)
    disturbances = [written(tmp_path / f"{index}.wav", each) for index, each in enumerate(D.T)]
    noise = qs.RecordedNoise(written(tmp_path / "x.wav", X), disturbances, start=0.125)
    assert noise.duration == 0.375
    np.testing.assert_allclose(samples(noise), both[1000:] - both.mean(axis=0), atol=1e-12)


def test_later_changes_to_the_data_do_not_pass_unseen(tmp_path):
    array = D.copy()
    noise = qs.RecordedNoise(X, array, 8000)
    array *= 2
    np.testing.assert_allclose(samples(noise)[:, 3:], D - D.mean(axis=0), atol=1e-6)
    noise = qs.RecordedNoise(X, written(tmp_path / "d.wav", D / 3))
    os.utime(tmp_path / "d.wav", (0, 0))
    assert len(samples(noise)) == 4000
    written(tmp_path / "d.wav", D / 5)
    for each in (noise, qs.RecordedNoise.from_json(noise.to_json())):
        with pytest.raises(ValueError, match=r"d\.wav has changed"):
            samples(each)


def test_disturbances_are_by_receiver_or_else_in_the_order_of_their_roles():
    rig = recorded(2000, 4)
    places = rig.paths.receivers
    assert (rig.scene(microphones=[3, 1]).noise[0].receivers == places).all()
    some = rig.scene(rig.noise(disturbance_channels=[3, 1, 4]), microphones=[3, 1], scored=[4])
    assert (some.noise[0].receivers == places[[3, 1, 4]]).all()
    assert rig.scene(references=[1]).noise[0].kept_references == (1,)


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ((X, D[:-1], 8000), "length of 4,000 samples, but disturbances has 3,999"),
        ((X.T, D.T, 8000), r"give \(time, channel\)"),
        ((X, np.where(np.arange(8000).reshape(-1, 2) == 21, np.nan, D), 8000), "NaN.* channel 1, first at sample 10"),
        ((X * 1j, D, 8000), "real numbers"),
        ((X[:0], D[:0], 8000), "real numbers"),
        ((X, np.ones_like(D), 8000), "silent"),
        ((X, D), "need sample_rate"),
        ((X, None, 8000), "needs disturbances"),
    ],
)
def test_bad_arrays_are_refused(arguments, message):
    with pytest.raises((ValueError, TypeError), match=message):
        qs.RecordedNoise(*arguments)


def test_files_that_do_not_belong_together_are_refused(tmp_path):
    x, slow = written(tmp_path / "x.wav", X), written(tmp_path / "d.wav", D, 4000)
    for options, message in [
        ({"references": x, "disturbances": slow}, "8000 Hz for references and 4000 Hz for disturbances"),
        ({"disturbances": x, "sample_rate": 48_000}, "48000 Hz for sample_rate"),
        ({"disturbances": [x, slow]}, "recorded together"),
        ({"references": x, "disturbances": x}, "say which are which"),
        ({"disturbances": x, "disturbance_channels": [3]}, "disturbance_channels"),
        ({"disturbances": x, "start": 1}, "lasts only 0.5 s"),
        ({"disturbances": x, "receivers": [(0, 0, 0)]}, "give one for each"),
    ]:
        with pytest.raises(ValueError, match=message):
            qs.RecordedNoise(**options)


def test_dead_and_clipped_channels_are_named(tmp_path):
    with pytest.warns(qs.SceneWarning, match="references has no sound in channel 1;"):
        qs.RecordedNoise(X * [1e-6, 0, 1], D, 8000)
    with pytest.warns(qs.SceneWarning, match="disturbances has no sound in channel 0;"):
        qs.RecordedNoise(X, D * [1e-4, 1], 8000)
    loud = written(tmp_path / "d.wav", np.clip(D * [1, 2.1], -1, 1), subtype="PCM_16")
    with pytest.warns(qs.SceneWarning, match="disturbances clips in channel 1,"):
        qs.RecordedNoise(X, loud)
    qs.RecordedNoise(X, loud, disturbance_channels=0)


@pytest.mark.parametrize(("old", "new"), [(44_100, 2000), (48_000, 2205), (51_200, 3000), (1000, 2000), (4001, 2000)])
def test_resampled_tones_keep_their_amplitude_and_timing(old, new):
    frequencies, phases = np.array([31.0, 217.3, 399.9]), np.array([0.3, 2.0, -1.0])

    def tones(rate, count):
        return np.sin(2 * np.pi * frequencies * np.arange(count)[:, None] / rate + phases)

    blocks = iter(np.array_split(tones(old, 9 * old), 23))
    outputs = [Output(1, lambda f: low_pass(f, 0.5)), Output(3, lambda f: np.exp(-9 * f * f), slice(1, 2))]
    plain, scaled = map(np.concatenate, zip(*islice(resampled(blocks, old, new, outputs), 40), strict=True))
    np.testing.assert_allclose(plain[new : 8 * new], tones(new, 8 * new)[new:], atol=1e-4)
    expected = np.exp(-9 * (frequencies[1] / new) ** 2) * tones(3 * new, 24 * new)[3 * new :, 1:2]
    np.testing.assert_allclose(scaled[3 * new : 24 * new], expected, atol=1e-4)
    assert np.abs(plain[11 * new :]).max() < 1e-6


def test_what_lies_just_above_half_the_rate_folds_back_as_in_sampling():
    tone = np.sin(2 * np.pi * 1100 * np.arange(32_000) / 8000 + 1)[:, None]
    output = Output(1, lambda f: np.exp(-((f / 0.7) ** 40)))
    found = np.concatenate([each for (each,) in islice(resampled(iter([tone]), 8000, 2000, [output]), 4)])
    np.testing.assert_allclose(found[1000:6000], tone[::4][1000:6000], atol=1e-3)


def test_recent_data_outlives_its_user_up_to_a_size():
    class Data:
        pass

    known, held = KnownData(), Data()
    known.add("held", held, 10**9)
    for name in "abc":
        known.add(name, Data(), 10**8)
    assert [known.get(name) is not None for name in ("held", "a", "b", "c")] == [True, False, True, True]
