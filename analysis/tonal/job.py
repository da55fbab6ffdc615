"""A frequency-domain experiment in pieces: one frequency and some trials each."""

from collections.abc import Iterator

import numpy as np
import xarray as xr

from ...scene import validation
from ...scene.base.checks import Array
from ...scene.paths.rig import has_tolerances
from ..diagnostics.control_warnings import warn_about_divergence, warn_about_effort, warn_about_louder
from ..diagnostics.observability import warn_about_observability
from ..diagnostics.tonal_limits import warn_about_infinite_bound, warn_about_overdrive
from ..diagnostics.tonal_remedies import TonalAdviser
from ..results.variables import Condition
from ..running.job import Advance, Job, Piece, Place, job_for
from .experiment import Experiment
from .plant import Plant, build_plants
from .retries import Retrier
from .simulation import simulate

_WORKING_BYTES = 100e6  # that one piece, or one batch of frequencies, should take
_COMPLEX_BYTES = 16
_MAX_TRIALS_PER_PIECE = 50


class TonalJob(Job):
    unit = "run"
    smaller_result = "use fewer trials or frequencies, or keep fewer iterations with record="
    has_small_pieces = True
    is_broadband = False

    def __init__(self, experiment: Experiment) -> None:
        self.experiment: Experiment = experiment

    def conditions(self) -> set[Condition]:
        conditions = super().conditions()
        is_changing = len(self.experiment.stage_starts) > 1
        return conditions | {"changes"} if is_changing else conditions

    def promised_variables(self) -> set[str]:
        is_predicted = any(each.predicts_reduction for each in self.experiment.controllers.values())
        return {"expected_reduction"} if is_predicted else set()

    def sizes(self) -> dict[str, int]:
        return {name: len(values) for name, values in self.coordinates().items()}

    def coordinates(self) -> dict[str, Array]:
        return {"frequency": self.experiment.frequencies, "iteration": self.experiment.recorded} | self.zones

    @property
    def highest_frequency(self) -> float:
        return self.experiment.frequencies.max()

    def warn(self) -> None:
        self.experiment.warn_about_models(self.highest_frequency, is_broadband=False)
        self.experiment.warn_about_rooms(self.experiment.frequencies)
        validation.warn_about_scale(self.experiment.scene, self.highest_frequency)
        self.experiment.warn_about_heads(self.experiment.marks[-1])

    def warn_about_divergence(self, results: xr.Dataset) -> None:
        warn_about_divergence(self._adviser(results))

    def review(self, results: xr.Dataset) -> None:
        adviser = self._adviser(results)
        warn_about_overdrive(self.experiment.scene, results)
        warn_about_louder(adviser)
        warn_about_observability(adviser)
        warn_about_effort(adviser)
        warn_about_infinite_bound(self.experiment.scene, results)

    def _adviser(self, results: xr.Dataset) -> TonalAdviser:
        return TonalAdviser(self.experiment.scene, self.experiment.controllers, results, Retrier(self.experiment))

    @property
    def total_work(self) -> int:
        return len(self.experiment.frequencies) * self.experiment.trials

    def work(self, place: Place) -> int:
        return len(place["trial"])

    def batches(self, trials_per_piece: int | None) -> Iterator[list[Place]]:
        experiment = self.experiment
        scene = experiment.scene
        frequencies = len(experiment.frequencies)
        loudspeakers = len(scene.loudspeakers)
        points = len(scene.scored_points) + len(scene.microphones)
        positions = len(experiment.stage_starts) * len(scene.point_sources)
        if has_tolerances(scene):
            trials_per_piece = 1  # they share no secondary path
        elif trials_per_piece is None:
            filters = len(experiment.controllers) * len(experiment.marks) * scene.reference_count
            per_trial = _COMPLEX_BYTES * (2 * filters * loudspeakers + points * (4 * scene.signal_count + positions))
            trials_per_piece = max(1, min(_MAX_TRIALS_PER_PIECE, int(_WORKING_BYTES / per_trial)))
        together = 1  # frequencies in a batch
        if self._shares_work:
            if experiment.is_perturbed:
                positions *= min(trials_per_piece, experiment.trials)
            per_frequency = _COMPLEX_BYTES * points * (loudspeakers + positions)
            together = max(1, int(_WORKING_BYTES / per_frequency))
        for first_trial in range(0, experiment.trials, trials_per_piece):
            trials = range(first_trial, min(first_trial + trials_per_piece, experiment.trials))
            for first in range(0, frequencies, together):
                chosen = range(first, min(first + together, frequencies))
                yield [{"frequency": range(index, index + 1), "trial": trials} for index in chosen]

    def set_up(self, places: list[Place]) -> dict[range, Plant]:
        # Free field is left to the piece's thread.
        return self._plants(places) if self._shares_work else {}

    def run(self, shared: dict[range, Plant], place: Place, advance: Advance) -> Piece:
        plants = shared or self._plants([place])
        piece = simulate(self.experiment, plants[place["frequency"]])
        return {
            name: np.moveaxis(piece[name][None], (0, -1), (dims.index("frequency"), dims.index("trial")))
            for name, (dims, _) in self.variables().items()
        }

    @property
    def _shares_work(self) -> bool:
        return any(model.shares_work_across_frequencies for model in self.experiment.models)

    def _plants(self, places: list[Place]) -> dict[range, Plant]:
        spans = [place["frequency"] for place in places]
        frequencies = self.experiment.frequencies[[span.start for span in spans]]
        return dict(zip(spans, build_plants(self.experiment, frequencies, places[0]["trial"]), strict=True))


job_for.register(Experiment, TonalJob)
