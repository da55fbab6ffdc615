"""Warnings for a broadband result that the references' timing has spoilt. Their tests are this project's own.

A controller whose latency passes the acoustic lead by n samples must predict the noise n samples ahead. With the
noise's autocorrelation r, its Toeplitz matrix R, and p = (r(n), r(n + 1), …), the best linear predictor leaves

    1 - pᵀ R⁻¹ p / r(0)

of the power. That is near 0 for a steady engine, and near 1 for a wide band of random noise. Latency is blamed only for
a poor result that is about as loud as this, and that the causal bound does not show to be avoidable.
"""

import math
from collections.abc import Iterable, Sequence
from dataclasses import dataclass

import numpy as np
import xarray as xr
from scipy.linalg import solve_toeplitz

from ...scene import NoiseSource, ReferenceSensor, Scene, Signal, Tones
from ...scene.base.checks import TINY, Array
from ...scene.base.notices import warn
from ...scene.references.channels import connected_sensors, reference_positions
from ...scene.references.lead import longest_lead
from ...scene.sources.primary import WaveNoise
from .control_warnings import final_levels


@dataclass(frozen=True)
class Tuning:
    # dB: a result above this is poor. Set by hand: half as loud.
    poor_level_db: float = -10.0
    # dB by which a result may be louder than what cannot be predicted, and still be put down to it. Set by hand.
    margin_db: float = 6.0
    # White noise that is added for the prediction, as a share of the power. Set by hand: an SNR of 30 dB.
    noise_floor: float = 1e-3
    # dB: a weighted run is poor above this. Set by hand: half the power, since weighted reductions are smaller.
    poor_weighted_db: float = -3.0
    # dB: a result above this may be put down to a filter that ends too soon. Set by hand: half the power.
    useless_db: float = -3.0
    # The seconds by which it must end too soon. Set by hand: a filter of a few taps is short on purpose, as for tones.
    least_shortfall: float = 0.01


TUNING = Tuning()


def warn_about_latency(
    scene: Scene, signals: Sequence[Signal], results: xr.Dataset, *, latency: float, converter_delay: float
) -> None:
    """`signals` has one for each source. `latency` is the whole of it in seconds, with the `converter_delay`."""
    if not _has_known_lead(scene):
        return
    leads = {
        index: _acoustic_lead(scene, index) for index, signal in enumerate(signals) if not isinstance(signal, Tones)
    }
    late = {index: lead for index, lead in leads.items() if latency > lead}
    if not late:
        return
    shortest = min(late.values())
    if scene.has_internal_model and latency < -shortest:
        return  # feedback control always predicts, and here the loudspeakers' distance counts for more
    best = np.fmin.reduce(final_levels(results, "noise_reduction").mean(axis=1))
    if not TUNING.poor_level_db < best < _unpredictable_db(results, latency - shortest) + TUNING.margin_db:
        return
    bound = float(results["causal_bound"].values.mean()) if "causal_bound" in results else math.nan
    bounded = float(results["weighted_reduction"].mean("trial").min()) if "weighted_reduction" in results else best
    if "weighted_reduction" in results and bounded < TUNING.poor_weighted_db:
        return  # the weighting, not the latency, has given up the unweighted level
    if bound < min(TUNING.poor_level_db, bounded - TUNING.margin_db):
        return  # a filter with this latency could do well
    converters = ", with the converters," if converter_delay else ""
    listed = " and ".join(f"{1000 * lead:.3g} ms for noise[{index}]" for index, lead in late.items())
    warn(
        f"the latency of {1000 * latency:.3g} ms{converters} is longer than the acoustic lead of {listed}, and the "
        f"noise cannot be predicted so far ahead, so the best method reaches only {best:.1f} dB; "
        + ", or ".join(_remedies(scene, late, latency, converter_delay))
    )


def warn_about_short_filter(scene: Scene, results: xr.Dataset, *, span: float, rate: float) -> None:
    """`span` is the latency and the length of the filter, in seconds. It must hold a reference back for its lead."""
    if not _has_known_lead(scene) or scene.has_internal_model:
        return
    lead = min(_acoustic_lead(scene, index) for index in range(len(scene.noise)))
    best = np.fmin.reduce(final_levels(results, "noise_reduction").mean(axis=1))
    if span + TUNING.least_shortfall < lead < math.inf and best > TUNING.useless_db:
        warn(
            f"the references come {1000 * lead:.3g} ms early, but the latency and the filter span only "
            f"{1000 * span:.3g} ms, so the best method reaches only {best:.1f} dB; "
            f"give over {math.ceil((lead - span) * rate)} more taps"
        )


def _has_known_lead(scene: Scene) -> bool:
    return scene.has_positions and scene.recorded_noise is None


def _remedies(scene: Scene, late: dict[int, float], latency: float, converter_delay: float) -> list[str]:
    """Those that could win back all of the time that is lacking."""
    lead = min(late.values())
    if scene.has_internal_model and lead < 0:
        return ["lower the latency, move the loudspeakers nearer to the region, or add a reference sensor"]
    waves = _waves_with_own_reference(scene, late)
    remedies = []
    for index, wave in waves.items():
        enough = wave.distance + (latency - late[index]) * scene.acoustics.speed_of_sound
        remedies.append(f"take the reference of noise[{index}] earlier, with distance={math.floor(enough) + 1} or more")
    if lead > converter_delay:
        remedies.append(f"lower the latency to under {1000 * (lead - converter_delay):.3g} ms")
    elif lead > 0:
        remedies.append(f"lower the latency and the converter_delay to under {1000 * lead:.3g} ms together")
    if len(waves) == len(late):
        return remedies  # the rig need not move for a lead that is only a setting
    if _secondary_delay(scene) > latency - lead:
        remedies.append("move the loudspeakers nearer to the region")
    if all(_lead_from_source(scene, index) > latency for index in late):
        remedies.append("move the reference nearer to the source")
    return remedies or ["lower the latency, and put the loudspeakers nearer to the region than the source is"]


def _waves_with_own_reference(scene: Scene, indices: Iterable[int]) -> dict[int, WaveNoise]:
    """Those whose lead is set by their `distance`, and not by where a microphone stands."""
    sources = {index: scene.noise[index] for index in indices if _attached_sensors(scene, index)}
    return {index: source for index, source in sources.items() if isinstance(source, WaveNoise)}


def _attached_sensors(scene: Scene, index: int) -> list[ReferenceSensor]:
    """Those that take the signal of a source directly."""
    first_signal = sum(each.components for each in scene.noise[:index])
    return [each.sensor for each in connected_sensors(scene) if first_signal in each.signals]


def _unpredictable_db(results: xr.Dataset, seconds: float) -> float:
    """The share of the run's own primary noise that cannot be predicted so far ahead."""
    frequencies = results["frequency"].values
    density = np.mean(10 ** (results["spectrum_before"].transpose("frequency", "trial").values / 10), axis=1)
    correlation = np.fft.irfft(density)
    lags = len(correlation) // 4  # the spectrum's window tapers later ones
    ahead = math.ceil(seconds * 2 * frequencies[-1])
    if ahead > lags or not correlation[0] > TINY:
        return 0.0
    correlation = correlation / correlation[0]
    correlation[0] += TUNING.noise_floor
    target = correlation[ahead : ahead + lags]
    left = correlation[0] - target @ solve_toeplitz(correlation[:lags], target)
    return 10 * math.log10(max(left, TUNING.noise_floor))


def _acoustic_lead(scene: Scene, index: int) -> float:
    """The seconds that a controller has, from the earliest reference of a source until it must play.

    It is infinite for a source that no sensor picks up, since latency is then not what limits the result.
    """
    if attached := _attached_sensors(scene, index):
        return _lead_from_source(scene, index) + longest_lead(attached)
    microphones = reference_positions(scene)
    if not len(microphones):
        # The disturbance itself is the reference of feedback control.
        return -_secondary_delay(scene) if scene.has_internal_model else math.inf
    travelled = _travelled(scene, index, np.vstack([scene.center, microphones]))
    primary = np.min(travelled[0] - travelled[1:].min(axis=0))
    return float(primary) / scene.acoustics.speed_of_sound - _secondary_delay(scene)


def _lead_from_source(scene: Scene, index: int) -> float:
    primary = _travelled(scene, index, np.array([scene.center])).min()
    return float(primary) / scene.acoustics.speed_of_sound - _secondary_delay(scene)


def _travelled(scene: Scene, index: int, points: Array) -> Array:
    """The metres from a source to each point, as (point, wave)."""
    source = scene.noise[index]
    if isinstance(source, NoiseSource):
        return np.linalg.norm(points - source.position, axis=1)[:, None]
    assert isinstance(source, WaveNoise)
    return source.path_lengths(points, scene.center, side=scene.acoustics.open_side)


def _secondary_delay(scene: Scene) -> float:
    nearest = np.linalg.norm(scene.loudspeakers.positions - scene.center, axis=1).min()
    return float(nearest) / scene.acoustics.speed_of_sound
