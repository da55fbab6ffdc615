"""A time-domain experiment in pieces: one trial each."""

from collections.abc import Iterator

import numpy as np
import xarray as xr

from ...scene import validation
from ...scene.base.checks import Array
from ...scene.base.weightings import WEIGHTINGS
from ..diagnostics.broadband_remedies import BroadbandAdviser
from ..diagnostics.control_warnings import warn_about_divergence, warn_about_louder
from ..diagnostics.idle_settings import warn_about_late_start, warn_about_unused_limit
from ..diagnostics.latency import warn_about_latency, warn_about_short_filter
from ..diagnostics.shared_tones import warn_about_shared_tones
from ..results.variables import Condition
from ..running.job import Advance, Job, Piece, Place, job_for
from .experiment import BroadbandExperiment
from .simulation import Shared, shared_by_trials, simulate


class BroadbandJob(Job):
    unit = "sample"
    smaller_result = "use fewer trials, or a longer interval"
    has_small_pieces = False
    is_broadband = True

    def __init__(self, experiment: BroadbandExperiment) -> None:
        self.experiment: BroadbandExperiment = experiment

    def conditions(self) -> set[Condition]:
        met = super().conditions()
        if self.experiment.weighting is not None:
            met.add("weighting")
        return met

    def sizes(self) -> dict[str, int]:
        experiment = self.experiment
        sizes = {
            "time": experiment.interval_count,
            "frequency": len(experiment.spectrum_frequencies),
            "tap": experiment.taps,
        }
        return sizes | {name: len(labels) for name, labels in self._labels.items()}

    @property
    def _labels(self) -> dict[str, Array]:
        if not self.experiment.scene.has_levels:
            return self.zones
        bands = self.experiment.third_octaves[0]
        return self.zones | {"weighting": np.array(WEIGHTINGS, dtype=object), "band": bands}

    def coordinates(self) -> dict[str, Array]:
        experiment = self.experiment
        return {
            "time": experiment.interval_ends / experiment.rate,
            "frequency": experiment.spectrum_frequencies,
            "tap": np.arange(experiment.taps),
        } | self._labels

    def attributes(self) -> dict[str, float]:
        return {"sample_rate": self.experiment.sample_rate, "control_rate": self.experiment.rate}

    @property
    def highest_frequency(self) -> float:
        return self.experiment.max_frequency

    def warn(self) -> None:
        experiment = self.experiment
        experiment.warn_about_models(self.highest_frequency, is_broadband=True)
        highest = min(max(signal.highest_frequency for signal in experiment.signals), experiment.max_frequency)
        lowest = max(min(signal.lowest_frequency for signal in experiment.signals), experiment.min_frequency)
        experiment.warn_about_rooms(np.linspace(min(lowest, highest), highest))
        validation.warn_about_scale(experiment.scene, highest)
        warn_about_shared_tones(experiment.scene, experiment.signals)
        if experiment.max_rise_db is not None:
            warn_about_unused_limit(experiment.controllers.values(), damping=experiment.damping)
        experiment.warn_about_heads(experiment.samples * experiment.factor - 1)

    def review(self, results: xr.Dataset) -> None:
        experiment = self.experiment
        warn_about_latency(
            experiment.scene,
            [source.own_signal or experiment.signal for source in experiment.scene.noise],
            results,
            latency=experiment.latency_samples / experiment.rate,
            converter_delay=experiment.converter_delay or 0.0,
        )
        warn_about_short_filter(
            experiment.scene,
            results,
            span=(experiment.latency_samples + experiment.taps) / experiment.rate,
            rate=experiment.rate,
        )
        if experiment.damping is not None:
            warn_about_late_start(experiment.controllers.values(), results, solve_time=experiment.solve_time)
        warn_about_louder(self._adviser(results))

    def warn_about_divergence(self, results: xr.Dataset) -> None:
        warn_about_divergence(self._adviser(results))

    def _adviser(self, results: xr.Dataset) -> BroadbandAdviser:
        experiment = self.experiment
        of_noise = max(signal.highest_frequency for signal in experiment.signals)
        return BroadbandAdviser(
            experiment.scene,
            experiment.controllers,
            results,
            damping=experiment.damping,
            last_iteration=experiment.samples * experiment.factor - 1,
            highest_frequency=min(of_noise, experiment.max_frequency),
        )

    @property
    def total_work(self) -> int:
        return self.experiment.samples * self.experiment.trials

    def work(self, place: Place) -> int:
        return self.experiment.samples

    def batches(self, trials_per_piece: int | None) -> Iterator[list[Place]]:
        yield [{"trial": range(trial, trial + 1)} for trial in range(self.experiment.trials)]

    def set_up(self, places: list[Place]) -> Shared:
        # A lone trial shares with nobody, and on a cluster this keeps its work on one worker.
        return shared_by_trials(self.experiment) if len(places) > 1 else Shared()

    def run(self, shared: Shared, place: Place, advance: Advance) -> Piece:
        piece = simulate(self.experiment, shared, place["trial"].start, advance)
        return {name: np.expand_dims(piece[name], dims.index("trial")) for name, (dims, _) in self.variables().items()}


job_for.register(BroadbandExperiment, BroadbandJob)
