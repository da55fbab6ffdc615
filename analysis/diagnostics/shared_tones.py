"""A warning for levels that rest on the random phases of tones."""

from collections.abc import Sequence

from ...scene import Scene, Signal
from ...scene.base.notices import warn
from ...scene.sources.playback import interfering_tones


def warn_about_shared_tones(scene: Scene, signals: Sequence[Signal]) -> None:
    """Of a broadband run, in which the scene's sources play these `signals`."""
    if not scene.has_levels or scene.is_coherent or scene.signal_count == 1:
        return
    if tones := interfering_tones(signals):
        listed = ", ".join(f"{each:g}" for each in tones)
        warn(
            f"several incoherent sources or waves play {listed} Hz, but steady tones of one frequency interfere: each "
            "keeps one random phase in a trial, so the levels depend on the seed; use evaluate, in which their powers "
            "add, or average the powers of many trials, or fix the phases of sources with amplitudes='constant' and "
            "phase_deg",
            UserWarning,
        )
