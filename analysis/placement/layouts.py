"""Choosing where the loudspeakers and the microphones go."""

import threading
from collections.abc import Sequence

from ...control import Controller
from ...scene import Region, Scene
from ...scene.base.annotations import Frequencies, Numbers, Positions
from ...scene.base.progress_bar import progress_bar
from ...scene.base.threads import one_blas_thread
from .choices import Spacing
from .designer import Designer
from .problem import SOURCE_SPREAD, PlacementProblem, Request, checked_problem

_QUIET_SECONDS = 3  # before the progress bar appears


def optimize_layout(
    scene: Scene,
    frequencies: Frequencies,
    *,
    loudspeakers: int | None = None,
    loudspeaker_candidates: Positions | None = None,
    microphones: int | None = None,
    microphone_candidates: Positions | None = None,
    fixed_loudspeakers: Numbers | Positions | None = None,
    fixed_microphones: Numbers | Positions | None = None,
    min_spacing: Spacing = 0.0,
    keep_out: Region | Sequence[Region] = (),
    controller: Controller | None = None,
    band: bool | None = None,
    source_spread: float = SOURCE_SPREAD,
    finalists: int | None = None,
    seed: int = 0,
    progress: bool = True,
) -> Scene:
    """The scene with a good layout from among the candidates, judged by its mean level in dB over the frequencies.

    The search is local, so a better layout may exist among the candidates. The design holds for all zones and
    sources, across the scene's perturbations and tolerances. A kind that has neither a number nor candidates stays
    as it is.

    Parameters
    ----------
    scene
        The place, the primary noise, and the transducers that are there now.
    frequencies
        In Hz. About ten serve a band.
    loudspeakers, microphones
        How many to have, the fixed ones included; by default as many as now.
    loudspeaker_candidates, microphone_candidates
        Arrays, or (n, 3) positions in metres. Settings that they lack, such as `snr_db` or a `tolerance`, are those
        of the scene's array. By default the measured positions, or else the scene's own.
    fixed_loudspeakers, fixed_microphones
        Those that must be in the layout, where they come first: indices into the scene's array, or positions.
    min_spacing
        In metres, between transducers of one kind: one number, or a dict for "loudspeakers" and "microphones".
    keep_out
        Regions in which no candidate is taken.
    controller
        The one to design for, whose `effort_penalty` is the price of effort. By default
        `LearnedKernelControl(effort_penalty=1e-4)`, or `MultipointControl` for paths without positions.
    band
        Whether the frequencies stand for all between them, or are the tones of the primary noise. By default 4 to
        16 in equal steps are a band, if there are over a million layouts to choose from.
    source_spread
        The standard deviation in metres, along each axis, of a noise source that has no perturbation.
    finalists
        How many layouts the controller itself is run on, after the quick search. By default as many as take
        several seconds. With 1, the search alone decides.
    seed
        For the draws and the starts of the search.
    progress
        Whether a search of more than a few seconds shows a progress bar.

    Returns
    -------
    Scene
        With measured responses, the points that have become microphones are no longer scored.

    Examples
    --------
    >>> from quietzone.scene import Ball, LoudspeakerArray, MicrophoneArray, NoiseSource, Scene
    >>> ring = LoudspeakerArray.circular_ring(8, 1.0)
    >>> scene = Scene(Ball(0.1), MicrophoneArray.sphere(8, 0.15), ring, NoiseSource((-3, 0, 0)))
    >>> optimize_layout(scene, [300], loudspeakers=1).loudspeakers.positions.round(3)
    array([[-1.,  0.,  0.]])
    """
    requests = (
        Request(None if loudspeakers is None else [loudspeakers], loudspeaker_candidates, fixed_loudspeakers),
        Request(None if microphones is None else [microphones], microphone_candidates, fixed_microphones),
    )
    problem = checked_problem(
        scene,
        frequencies,
        requests,
        min_spacing=min_spacing,
        keep_out=keep_out,
        controller=controller,
        band=band,
        source_spread=source_spread,
        finalists=finalists,
        seed=seed,
    )
    return best_scenes(problem, [(problem.choices[0].count, problem.choices[1].count)], progress=progress)[0]


def best_scenes(problem: PlacementProblem, counts: list[tuple[int, int]], *, progress: bool) -> list[Scene]:
    designer = Designer(problem)
    scenes = []
    has_ended = threading.Event()
    steps = list(map(designer.steps, counts))
    with progress_bar(sum(steps), "step", is_shown=progress, delay=_QUIET_SECONDS) as bar, one_blas_thread:

        def advance(done: int) -> None:
            if has_ended.is_set():  # after Ctrl-C, other threads would search on
                raise InterruptedError
            bar.update(done)

        try:
            designer.prepare()
            for number, each in enumerate(counts, 1):
                scenes.append(designer.best(each, advance))
                advance(sum(steps[:number]) - bar.n)
        finally:
            has_ended.set()
    return scenes
