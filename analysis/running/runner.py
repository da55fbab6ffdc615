"""Running experiments of either domain: with progress and checkpoints, on threads or on a cluster."""

import math
from collections.abc import Generator, Iterable, Iterator, Sequence
from contextlib import closing
from typing import TYPE_CHECKING, Any

import numpy as np
import xarray as xr

from ...scene.base import checks
from ...scene.base.checks import Array
from ...scene.base.files import FilePath
from ...scene.base.memory import refuse_past_memory
from ...scene.base.notices import Notices
from ...scene.base.progress_bar import progress_bar
from ...scene.base.threads import one_blas_thread, thread_map
from ..results.variables import VARIABLES
from .checkpoints import Checkpoints, check_room_for
from .cluster import run_on_cluster
from .comparison import Comparison
from .job import Advance, Batch, Finished, Job, Piece, Place, job_for
from .records import assemble

if TYPE_CHECKING:
    from distributed import Client


def run_experiments(
    experiments: Sequence[Comparison],
    *,
    progress: bool = False,
    checkpoint: FilePath | None = None,
    client: "Client | None" = None,
    trials_per_piece: int | None = None,
    is_reviewed: bool = True,
    points: Sequence[str] = (),
) -> list[xr.Dataset]:
    """One result for each experiment. All are of one domain. Warnings name them by their `points` in a sweep."""
    if trials_per_piece is not None:
        trials_per_piece = checks.whole_number("trials_per_piece", trials_per_piece)
    jobs = [job_for(experiment) for experiment in experiments]
    refuse_past_memory(sum(map(_Result.size, jobs)), "the result", jobs[0].smaller_result)
    notices = Notices(points)
    for number, job in enumerate(jobs):
        with notices.about(number):
            job.warn()
    notices.release()
    for job in jobs:
        job.experiment.refuse_oversized(job.highest_frequency)
        job.experiment.check_trials()
    results = [_Result(job) for job in jobs]
    stores = [Checkpoints(checkpoint, experiment) for experiment in experiments]
    check_room_for(stores, sum(map(_Result.size, jobs)))
    total = sum(job.total_work for job in jobs)
    done = 0

    with progress_bar(total, jobs[0].unit, is_shown=progress) as bar:

        def keep(number: int, place: Place, piece: Piece) -> None:
            nonlocal done
            results[number].fill(place, piece)
            done += jobs[number].work(place)
            bar.update(done - bar.n)

        def unfinished() -> Iterator[Batch]:
            for number, job in enumerate(jobs):
                for places in job.batches(trials_per_piece):
                    wanted = []
                    for place in places:
                        piece = stores[number].read(place)
                        if piece is None:
                            wanted.append(place)
                        else:
                            keep(number, place, piece)
                    if wanted:
                        yield Batch(number, places, wanted)

        work = unfinished()
        finished = _run_here(jobs, work, bar.update, notices) if client is None else run_on_cluster(client, jobs, work)
        with closing(finished):
            for number, place, piece in finished:
                stores[number].write(place, piece)
                keep(number, place, piece)
    datasets = []
    for number, result in enumerate(results):
        with notices.about(number):
            datasets.append(result.dataset(is_reviewed=is_reviewed))
    notices.release()
    return datasets


def _run_here(
    jobs: list[Job], work: Iterable[Batch], advance: Advance, notices: Notices
) -> Generator[Finished, None, None]:
    def tasks() -> Iterator[tuple[int, Any, Place]]:
        for number, places, wanted in work:
            # On this thread, so that a room can spread its own work over the cores.
            with notices.about(number):
                shared = jobs[number].set_up(places)
            yield from ((number, shared, place) for place in wanted)

    def run(task: tuple[int, Any, Place]) -> Finished:
        number, shared, place = task
        with notices.about(number):
            return Finished(number, place, jobs[number].run(shared, place, advance))

    with one_blas_thread:
        mapper = thread_map if jobs[0].has_small_pieces else map
        yield from mapper(run, tasks())


class _Result:
    """The arrays of one job, which pieces fill in any order."""

    def __init__(self, job: Job) -> None:
        self._job = job
        self._variables: dict[str, tuple[tuple[str, ...], Array]] = {
            name: (dims, np.empty(shape, kind)) for name, dims, shape, kind in self._layout(job)
        }

    @classmethod
    def size(cls, job: Job) -> int:
        return sum(math.prod(shape) * np.dtype(kind).itemsize for _, _, shape, kind in cls._layout(job))

    @staticmethod
    def _layout(job: Job) -> Iterator[tuple[str, tuple[str, ...], list[int], type]]:
        experiment = job.experiment
        sizes = job.sizes() | {
            "method": len(experiment.controllers),
            "trial": experiment.trials,
            "loudspeaker": len(experiment.scene.loudspeakers),
            "reference": experiment.scene.reference_count,
        }
        for name, (dims, kind) in job.variables().items():
            yield name, dims, [sizes[dim] for dim in dims], kind

    def fill(self, place: Place, piece: Piece) -> None:
        for name, (dims, values) in self._variables.items():
            index = (slice(place[dim].start, place[dim].stop) if dim in place else slice(None) for dim in dims)
            values[tuple(index)] = piece[name]

    def dataset(self, *, is_reviewed: bool) -> xr.Dataset:
        job = self._job
        results = assemble(job.experiment, self._variables, **job.coordinates()).assign_attrs(job.attributes())
        job.warn_about_divergence(results)
        if is_reviewed:
            job.review(results)
        return results.drop_vars([name for name in self._variables if not self._is_kept(name)])

    def _is_kept(self, name: str) -> bool:
        if VARIABLES[name].kept == "if stated":
            return name in self._job.promised_variables() or not np.isnan(self._variables[name][1]).all()
        return VARIABLES[name].kept == "always"
