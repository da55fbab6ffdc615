"""Which reference sensors a controller needs."""

from collections.abc import Callable
from itertools import count
from typing import Any

import numpy as np
import xarray as xr

from ...control.knowledge.weighting import Fit, power_gains, through_filter, weighting_filter
from ...scene import Scene
from ...scene.base import checks
from ...scene.base.checks import Array
from ...scene.base.progress import phase
from ...scene.base.progress_bar import progress_bar
from ...scene.base.threads import one_blas_thread
from ...scene.references.channels import connected_sensors
from ..diagnostics.held_out_wiener import HeldOutWiener, WienerStatistics, least_samples
from ..diagnostics.subset_search import Subset, SubsetSearch
from ..results.levels import decibels
from ..running.job import Advance
from .channels import MICROPHONES
from .control_off import ControlOff, controlled_share, duration_text, experiment_without_control
from .experiment import BroadbandExperiment
from .settings import BroadbandSettings

# The weighting is within 0.05 dB of the meter's, down to about 50 dB below its peak. Set by hand.
_WEIGHTING_FIT = Fit(tolerance=0.01, floor=1e-8, lowest=0.0, longest=1.0)


def rank_references(scene: Scene, *, progress: bool = False, **settings: object) -> xr.Dataset:
    """Order the references by what each adds to the causal Wiener filter, at the error microphones.

    The filters act through the true secondary path, after the latency, so a sensor that hears the noise too late gains
    little, however coherent it is. They are judged on parts of the signals that they were not fitted to, so a useless
    sensor shows no gain, or a small loss. Sensors that help only together are moved ahead where that clearly pays.

    Parameters
    ----------
    scene
        With simulated or recorded noise. Each channel of its references counts as a sensor.
    progress
        Whether to show a progress bar.
    **settings
        The keywords of `evaluate_broadband`, such as `sample_rate`, `taps`, `latency`, `duration`, `signal`, `seed`,
        `min_frequency` and `max_frequency`. With a `weighting`, all levels are under it. Those about adaptive
        algorithms and trials have no effect.

    Returns
    -------
    xarray.Dataset
        Along `reference`, which holds the indices with the most useful first, and in dB: the `reduction` with that
        sensor and all before it, which makes `sensor_count` sensors, the `added_reduction` that is due to it, and its
        `reduction_alone`. The best set of a size need not be the first of the order. So `best_set`, over (set_size,
        reference), marks the best that was found, and `best_reduction` is what it reaches. The references of a
        recording keep their indices when only some of them are in the scene.

    Examples
    --------
    >>> from quietzone.scenarios.examples.paper import scene
    >>> from quietzone.scene import DirectReference
    >>> sensors = [DirectReference(snr_db=0), DirectReference(snr_db=20)]
    >>> rank_references(scene.replace(references=sensors), duration=2, taps=32).reference.values
    array([1, 0])
    """
    # The taps follow, since a ranking needs a longer recording for them than a run, and only one length is to be named.
    experiment = experiment_without_control("rank_references", scene, settings | {"taps": 1})
    taps = checks.whole_number("taps", settings.get("taps", BroadbandSettings.taps))
    _refuse_short_duration(experiment, taps)
    experiment = experiment.replace(taps=taps)
    experiment.warn_about_models(experiment.max_frequency, is_broadband=True)
    with progress_bar(experiment.samples, "sample", is_shown=progress) as bar, one_blas_thread:
        wiener, upper_share = _gathered(experiment, settings, bar.update)
        with phase("subsets") as tell:
            tried = count(1)

            def level(subset: Subset) -> float:
                tell(f"subset {next(tried)}, of {len(subset)} references")
                return float(decibels(np.array(wiener.residual_share(subset)), np.array(1.0)))

            search = SubsetSearch(experiment.scene.reference_count, level)
            order = search.order()
    return _labelled(experiment, search, order, upper_share)


def _refuse_short_duration(experiment: BroadbandExperiment, taps: int) -> None:
    references = experiment.scene.reference_count
    needed = least_samples(references, taps, experiment.latency_samples)
    if experiment.samples < needed:
        raise ValueError(
            f"{experiment.duration:g} s are too short to fit and judge {taps} taps for {references} "
            f"reference{'s' * (references != 1)}; give a duration of at least "
            f"{duration_text(needed, experiment.rate)}, or fewer taps"
        )


def _gathered(
    experiment: BroadbandExperiment, settings: dict[str, Any], advance: Advance
) -> tuple[HeldOutWiener, float]:
    """With the share of the noise that lies above what the control rate holds."""
    references = experiment.scene.reference_count
    signals = ControlOff(experiment)
    secondary = signals.stage.secondary[MICROPHONES].responses
    if not secondary.any():
        raise ValueError("no loudspeaker reaches an error microphone; check the secondary paths and their channels")
    statistics = WienerStatistics(
        np.pad(secondary, [(0, 0), (0, 0), (experiment.latency_samples, 0)]),
        references,
        experiment.taps,
        experiment.samples,
        lambda frequencies: controlled_share(experiment, settings, frequencies * experiment.rate),
    )
    weighted = _weighting(experiment)
    energy = 0.0
    for block in map(weighted, signals.blocks(statistics.cycle, advance)):
        energy += float(np.sum(block[:, references:] ** 2))
        if len(block) == statistics.cycle:
            statistics.add(block)
    wiener = HeldOutWiener(statistics)
    if wiener.is_silent:
        raise ValueError(
            f"the error microphones are silent for all or most of the {experiment.duration:g} s, so nothing is left to "
            "judge the filters by; check their channels, or give a duration that the noise fills"
        )
    upper = float(signals.upper_powers(experiment.weighting).sum())
    return wiener, upper / (upper + energy / experiment.samples)


def _weighting(experiment: BroadbandExperiment) -> Callable[[Array], Array]:
    """A filter for successive blocks. On both the references and the disturbances, it weights the residual."""
    if experiment.weighting is None:
        return lambda block: block
    taps = weighting_filter(experiment.weighting, experiment.rate, _WEIGHTING_FIT)
    # Its true gain, since the upper band is weighted apart.
    taps = taps * np.sqrt(power_gains(experiment.weighting, np.fft.rfftfreq(2**14, 1 / experiment.rate)).max())
    tail: Array | float = 0.0

    def weighted(block: Array) -> Array:
        nonlocal tail
        output = through_filter(block.T, taps).T
        output[: len(taps) - 1] += tail
        tail = output[len(block) :]
        return output[: len(block)]

    return weighted


def _reference_numbers(scene: Scene) -> list[int]:
    """A recording's references keep their numbers when some are left out. Any other channels follow all of them."""
    noise = scene.recorded_noise
    if noise is None or noise.kept_references is None:
        return list(range(scene.reference_count))
    first = connected_sensors(scene)[0]
    recorded = [] if first.has_transfer else [noise.kept_references[each] for each in first.signals]
    further = len(noise._all_references)
    return [*recorded, *range(further, further + scene.reference_count - len(recorded))]


def _labelled(
    experiment: BroadbandExperiment, search: SubsetSearch, order: list[int], upper_share: float
) -> xr.Dataset:
    sizes = list(range(1, len(order) + 1))
    with_upper_band = {
        subset: float(decibels(np.array((1 - upper_share) * 10 ** (level / 10) + upper_share), np.array(1.0)))
        for subset, level in search.levels.items()
    }
    levels = [with_upper_band[frozenset(order[:size])] for size in sizes]
    best = [search.best_subset(size) for size in sizes]
    kind = "reduction" if experiment.weighting is None else "weighted reduction"

    def in_decibels(dim: str, values: Any, which: str) -> tuple[str, Any, dict[str, str]]:
        return dim, values, {"long_name": f"{kind} {which}", "units": "dB"}

    variables = {
        "reduction": in_decibels("reference", levels, "at the microphones"),
        "added_reduction": in_decibels("reference", np.diff(levels, prepend=0), "that the sensor adds"),
        "reduction_alone": in_decibels("reference", [with_upper_band[frozenset({each})] for each in order], "alone"),
        "best_reduction": in_decibels("set_size", [with_upper_band[each] for each in best], "of the best set"),
        "best_set": (("set_size", "reference"), [[index in each for index in order] for each in best]),
    }
    numbers = _reference_numbers(experiment.scene)
    coordinates = {
        "reference": [numbers[each] for each in order],
        "sensor_count": ("reference", sizes),
        "set_size": sizes,
    }
    attributes = {
        "duration": experiment.duration,
        "control_rate": experiment.rate,
        "taps": experiment.taps,
        "latency": experiment.latency_samples / experiment.rate,
        "upper_band_share": upper_share,
    }
    return xr.Dataset(variables, coordinates, attributes)
