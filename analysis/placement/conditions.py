"""The conditions that a layout has to work in: moments of a run, source positions and errors of the microphones."""

import numpy as np

from ...scene import MicrophoneArray, NoiseSource, Scene, validation
from ...scene.base.checks import Array
from ...scene.base.randomness import keyed_generator
from ...scene.paths.rig import deviations
from ...scene.standing import standing

# Both were set by hand. The time of a search grows in proportion to each.
_SNAPSHOTS = 4  # at most, of a scene that changes
_RIG_PAIRS = 2  # draws of the microphones' errors, each of which is used with both signs


def snapshots(scene: Scene) -> list[Scene]:
    """The scene as it stands at a few moments from its start to its last change."""
    plain = scene.replace(exterior=None, feedback=None)
    if not scene.change_iterations:
        return [plain]
    moments = [0, *scene.change_iterations]
    chosen = np.unique(np.linspace(0, len(moments) - 1, _SNAPSHOTS).round().astype(int))

    def at(moment: int) -> Scene:
        sources = [
            each.replace(position=each.position_at(moment), motion=None) if isinstance(each, NoiseSource) else each
            for each in scene.noise
        ]
        return standing(plain, moment, noise=sources)

    return [at(moments[index]) for index in chosen]


def source_placements(scene: Scene, draws: int, spread: float, seed: int) -> Array:
    """(draw, point source, coordinate). Sources without a perturbation get one of `spread` metres along each axis."""
    is_perturbed = np.array([each.perturbation is not None for each in scene.point_sources], bool)
    if not scene.acoustics.is_continuous:
        spread = 0.0
    if not (is_perturbed.any() or (spread and is_perturbed.size)):
        return scene.source_positions()[None]
    placements = []
    for draw in range(draws):
        validation.check_noise_positions(scene, seed=seed, trial=draw)
        positions = scene.source_positions(seed=seed, trial=draw)
        # Opposite pairs keep the mean where the source is.
        offsets = keyed_generator(seed, "source spread", trial=draw // 2).normal(0, spread, positions.shape)
        sign = -1 if draw % 2 else 1
        moved = scene.acoustics.settled(positions, positions + sign * offsets)
        stays = is_perturbed | scene.region.contains(moved) | scene.is_ever_solid(moved)
        placements.append(np.where(stays[:, None], positions, moved))
    return np.array(placements)


def displaced(scene: Scene, microphones: MicrophoneArray, seed: int) -> Array | None:
    """Each microphone one standard deviation off along every axis, or None if all are at their nominal positions."""
    spreads = deviations(microphones)[:, 2:]
    if not spreads.any():
        return None
    signs = keyed_generator(seed, "displacement").choice([-1, 1], microphones.positions.shape)
    return scene.acoustics.settled(microphones.positions, microphones.positions + signs * spreads)


def rig_count(microphones: MicrophoneArray) -> int:
    return 2 * _RIG_PAIRS if deviations(microphones).any() else 1


def with_errors(pressures: Array, shift: Array | float, microphones: MicrophoneArray, seed: int) -> Array:
    """From (case, microphone, source) to (case, rig, microphone, source). `shift` is what `displaced` changes.

    Every error is one standard deviation, and comes in both directions, so no candidate wins by a lucky draw.
    With random signs s, the gain's deviation g in nepers and the phase's φ in radians, a pressure p becomes

        (p + s₃ shift) exp(s₁ g + j s₂ φ).
    """
    if rig_count(microphones) == 1:
        return pressures[:, None]
    signs = keyed_generator(seed, "errors").choice([-1, 1], (3, len(pressures), _RIG_PAIRS, len(microphones), 1))
    gain, phase, direction = np.concatenate([signs, -signs], axis=2)
    gain_spread, phase_spread, _ = deviations(microphones).T[..., None]
    moved = pressures[:, None] + direction * np.broadcast_to(shift, pressures.shape)[:, None]
    moved *= np.exp(gain * gain_spread + 1j * phase * phase_spread)
    return moved


def band_frequencies(snapshots: list[Scene], frequencies: Array, count: int) -> Array:
    """At least `count` between the given ones, and as densely as those, if the acoustics have them."""
    gaps = len(frequencies) - 1
    if not gaps or any(each.acoustics.known_frequencies is not None for each in snapshots):
        return frequencies
    count = max(count, 2 * gaps)
    return np.interp((np.arange(count) + 0.5) * gaps / count, np.arange(gaps + 1), np.sort(frequencies))
