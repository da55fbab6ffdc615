"""The true scene at the end of a stored run, and the field that its final filter leaves anywhere."""

import json
from collections.abc import Iterator
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
import xarray as xr
from scipy.spatial import KDTree

from ...scene.acoustics.sampling import USABLE_BAND, spectrum_at
from ...scene.base import checks
from ...scene.base.checks import Array
from ...scene.paths.impulse_responses import Responses
from ...scene.paths.recorded import refuse_tonal_use
from ...scene.paths.rig import Rig, microphones_at
from ...scene.paths.transfer_functions import (
    PrimaryFields,
    Receivers,
    ReferenceFields,
    signal_amplitudes,
    transfer_to,
    with_phases_and_coherence,
)
from ...scene.references.channels import noise_deviations
from .layout import SETTINGS, control_timing, is_broadband, swept_parameters
from .parts import check_trial_label, require, restore_dimensions, select, single_run, whole_filter
from .provenance import known_provenances, scene_of

_NEEDED = ("noise_reduction", "filter", "diverged", "experiment_key", "source_position", *SETTINGS)
_ON_SOURCE = 1e-4  # m


class Paths(NamedTuple):
    """By frequency. The signals are incoherent, and of unit power."""

    primary: Array  # (frequency, point, signal)
    secondary: Array  # (frequency, point, loudspeaker)
    mixing: Array  # (frequency, reference, signal)

    def at(self, index: int) -> "Paths":
        return Paths(self.primary[index], self.secondary[index], self.mixing[index])

    def pressures(self, filters: Array) -> Array:
        """d + G W X as (frequency, point, signal), with the `mixing` X, for the filters W.

        They are (frequency, loudspeaker, reference).
        """
        with np.errstate(over="ignore", invalid="ignore"):
            return self.primary + self.secondary @ (filters @ self.mixing)


class FinalState:
    """The true scene and rig at the end of results with one trial, all of whose parts share a scene."""

    def __init__(self, results: xr.Dataset) -> None:
        self.scene = scene = scene_of(results)
        refuse_tonal_use(scene)
        stored = [json.loads(provenance.settings)["settings"] for provenance in known_provenances(results).values()]
        self._settings = stored[0]
        self._is_broadband = is_broadband(results)
        draws = {self._draws(each) for each in stored}
        if len(draws) > 1:
            raise ValueError(
                "results joins experiments with different seeds or lengths; choose one part first, with .sel"
            )
        seed, last, *_ = draws.pop()
        trials = max(each["trials"] for each in stored)
        check_trial_label(results, trials, lambda trial: scene.source_positions(seed=seed, trial=trial))
        trial = int(results["trial"])
        self.key = scene.to_json(), self._draws(self._settings), trial
        self.acoustics = scene.acoustics_at(last)
        self.scoring = scene.scoring_at(last)
        self.nominal_microphones = microphones_at(scene, scene.microphones, last)
        self._first_rig = Rig.of(scene, seed=seed, trial=trial)
        self.rig = self._first_rig.at(scene, last)
        self.placement = scene.source_positions(seed=seed, trial=trial, iteration=last)
        self._seed = seed
        self._trial = trial
        self._last = last
        if any(each.get("has_sensors") for each in stored):
            raise ValueError(
                "a tachometer, or another sensor with its own chunks, gave a reference, so the filters alone do not "
                "give the field; "
                "read spectrum_after, or listen with write_audio"
            )

    @cached_property
    def _responses(self) -> Responses:
        rate, _ = control_timing(self._settings)
        taps = self._settings["response_taps"]
        return Responses(self.scene, self._first_rig, self.placement, rate, taps, iteration=self._last)

    @cached_property
    def feedback(self) -> Array | None:
        return self._responses.feedback(seed=self._seed, trial=self._trial)

    def _draws(self, settings: dict[str, Any]) -> tuple[Any, ...]:
        """The settings that decide the final scene: the seed, the last iteration if it matters, and the sampling."""
        if self._is_broadband:
            last = round(settings["duration"] * settings["sample_rate"]) - 1
        else:
            last = np.inf if settings["iterations"] == "steady" else settings["iterations"]
        sampling = (settings.get(name) for name in ("sample_rate", "control_rate", "response_taps"))
        return settings["seed"], last if self.scene.change_iterations else 0, *sampling

    def is_in_air(self, points: Array) -> Array:
        """Whether each point is in the air, and on no source."""
        sources = KDTree(np.vstack([self.rig.loudspeakers.positions, self.placement]))
        return self.acoustics.contains(points) & (sources.query(points)[0] > _ON_SOURCE)

    def check_points(self, points: Array, label: str) -> None:
        self.acoustics.check_receivers(points, label)
        self.acoustics.check_apart(np.vstack([self.rig.loudspeakers.positions, self.placement]), points)

    def paths(self, points: Array, frequencies: Array) -> Paths:
        scene = self.scene
        probes = Receivers(probes=points)
        if self._is_broadband:
            rate, _ = control_timing(self._settings)
            responses = self._responses
            checks.number("frequency", frequencies.max(), at_most=USABLE_BAND * rate)
            self.acoustics.check_band(frequencies.min(), frequencies.max())
            parts = responses.primary(probes), responses.secondary(probes), responses.references()
            primary, secondary, mixing = (spectrum_at(each, frequencies, rate) for each in parts)
            amplitudes = signal_amplitudes(scene, frequencies)[:, None]
            primary = with_phases_and_coherence(scene, amplitudes * primary)
            mixing = with_phases_and_coherence(scene, amplitudes * mixing)
            if scene.is_coherent:
                return Paths(primary.sum(axis=2, keepdims=True), secondary, mixing.sum(axis=2, keepdims=True))
            return Paths(primary, secondary, mixing)

        fields = PrimaryFields(scene, self.acoustics, self.placement, probes, frequencies)
        references = ReferenceFields(scene, self.rig, self.acoustics, self.placement, frequencies)
        primary = np.array([fields.at(index) for index in range(len(frequencies))])
        mixing = np.array([references.at(index) for index in range(len(frequencies))])
        if not scene.has_random_amplitudes:
            primary = primary.sum(axis=2, keepdims=True)
            mixing = mixing.sum(axis=2, keepdims=True)
        deviations = noise_deviations(scene, mixing)
        if deviations.any():
            # The sensor noise of each reference is one more signal that the loudspeakers play.
            count = scene.reference_count
            mixing = np.concatenate([mixing, deviations[..., None] * np.eye(count)], axis=2)
            primary = np.pad(primary, [(0, 0), (0, 0), (0, count)])
        return Paths(primary, transfer_to(self.acoustics, self.rig.loudspeakers, probes, frequencies), mixing)


def final_filter(run: xr.Dataset, state: FinalState, frequency: float) -> Array:
    """The control filter W of a `single_run` at a frequency, as (loudspeaker, reference). NaN if it has none.

    With a feedback path F from the loudspeakers to the references, it is the closed loop's (I - W F)⁻¹ W.
    """
    sizes = {"loudspeaker": len(state.scene.loudspeakers), "reference": state.scene.reference_count}
    if not is_broadband(run):
        return whole_filter(run, sizes)
    settings = json.loads(next(iter(known_provenances(run).values())).settings)["settings"]
    rate, latency = control_timing(settings)
    at = np.array([frequency])
    forward = spectrum_at(whole_filter(run, sizes | {"tap": settings["taps"]}), at, rate, lead=-latency)[0]
    if state.feedback is None or np.isnan(forward).any():
        return forward
    return np.linalg.solve(np.eye(len(forward)) - forward @ spectrum_at(state.feedback, at, rate)[0], forward)


class Group(NamedTuple):
    """Runs that end in the same scene."""

    state: FinalState
    places: list[tuple[int, ...]]
    frequencies: Array
    filters: Array  # (run, loudspeaker, reference)


class Runs:
    """The runs of a result, over `dims`: any swept parameters, the method, the frequency and the trial.

    A broadband result is read at the `frequency` that is given, or by default at those of its spectra in the band.
    """

    def __init__(self, results: xr.Dataset, *, method: str | None, frequency: Any, trial: int | None) -> None:
        results = restore_dimensions(results)
        require(results, "filter", "trial")
        is_tonal = not is_broadband(results)
        selection = {"method": method, "trial": trial}
        if is_tonal:
            require(results, "frequency")
            selection["frequency"] = frequency
        for name, wanted in selection.items():
            if wanted is not None:
                labels = np.ravel(wanted).tolist()
                for label in labels:
                    select(results, name, label)  # refuses one that is absent or repeated
                results = results.isel({name: [results[name].values.tolist().index(each) for each in labels]})
        self._results = results.drop_vars([name for name in results if name not in _NEEDED])
        self.dims = (*swept_parameters(results), "method", "frequency", "trial")
        self.coordinates = {dim: results[dim].variable for dim in self.dims if dim in results.dims}
        if not is_tonal:
            self.coordinates["frequency"] = xr.Variable("frequency", _in_band(results, frequency), {"units": "Hz"})
        self.shape = tuple(len(self.coordinates[dim]) for dim in self.dims)
        self._own = self.dims if is_tonal else tuple(dim for dim in self.dims if dim != "frequency")

    def groups(self) -> Iterator[Group]:
        """Masked runs are left out."""
        states: dict[Any, FinalState] = {}
        found: dict[Any, list[Any]] = {}
        for place in np.ndindex(self.shape):
            index = dict(zip(self.dims, place, strict=True))
            run = single_run(self._results.isel({dim: index[dim] for dim in self._own}))
            if "experiment_key" in run and run["experiment_key"].isnull().all():
                continue
            key = (*known_provenances(run), run["trial"].item())
            if key not in states:
                states[key] = FinalState(run)
            frequency = float(self.coordinates["frequency"][index["frequency"]])
            entry = states[key], place, frequency, final_filter(run, states[key], frequency)
            found.setdefault(states[key].key, []).append(entry)
        if not found:
            raise ValueError("all of these runs are masked or absent; choose others")
        for entries in found.values():
            shared, places, frequencies, filters = zip(*entries, strict=True)
            yield Group(shared[0], list(places), np.array(frequencies), np.array(filters))


def _in_band(results: xr.Dataset, frequency: Any) -> Array:
    if frequency is not None:
        return checks.frequencies(frequency)
    require(results, "frequency")
    tops = (json.loads(each.settings)["settings"]["max_frequency"] for each in known_provenances(results).values())
    frequencies = results["frequency"].values
    return checks.frequencies(frequencies[(frequencies > 0) & (frequencies <= min(tops))])
