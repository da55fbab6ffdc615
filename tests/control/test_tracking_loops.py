"""The algorithms of head tracking, against loops that are closed in the test."""

import numpy as np

from quietzone import control as qc
from quietzone import scene as qs
from quietzone.control.broadband.tracking import BroadbandTracking
from quietzone.control.tonal.tracking import TrackingNLMSFilter
from quietzone.scene.base.randomness import complex_normal

SCENE = qs.Scene(
    qs.Points([(0, 0.09, 0)]),
    qs.MicrophoneArray([(0, 0.15, 0), (0.05, 0.15, 0.05)]),
    qs.LoudspeakerArray([(-0.2, 0.2, 0)]),
    qs.NoiseSource((2, 1, 0.5)),
    acoustics=qs.WithScatterers(qs.FreeField(), qs.RigidSphere(0.09)),
)
TRACKED = qc.MultipointControl(tracking=qc.HeadTracking([(0, 0, 0), (0.05, -0.03, 0)]))


def test_the_steady_state_is_where_the_loop_comes_to_rest_with_a_wrong_path():
    knowledge = qc.Knowledge.from_scene(SCENE, 500, controller=TRACKED)
    members = [qc.MultipointControl().prepare(each) for each in knowledge.at_head_positions.knowledge]
    algorithm = TrackingNLMSFilter(knowledge, members)
    algorithm.locate(qs.RigidSphere(0.09, center=(0.02, -0.012, 0)))
    primary = complex_normal(np.random.default_rng(0), 2, 1)
    secondary = knowledge.secondary_path * [[1.3 * np.exp(0.4j)], [0.9 * np.exp(0.2j)]]
    predicted = algorithm.steady_state(primary, secondary_path=secondary)
    reference = np.ones((1, 1), complex)
    for _ in range(300):
        algorithm.update(reference @ primary.T + algorithm.drive(reference) @ secondary.T)
    np.testing.assert_allclose(algorithm.filter, predicted, rtol=1e-6)


class Listening(qc.BroadbandFilter):
    """A fixed gain that keeps the errors that it is given."""

    def __init__(self, knowledge, gain):
        super().__init__(knowledge, block_size=16)
        self.filter[0, 0, 0] = gain
        self.heard = []

    def adapt(self, references, drives, errors):
        self.heard.append(errors)


def test_each_broadband_algorithm_hears_what_it_would_have_caused_at_its_own_position():
    knowledge = qc.BroadbandKnowledge.from_scene(SCENE, taps=4, max_frequency=300, controller=TRACKED)
    known = knowledge.at_head_positions.knowledge
    gains = 0.5, -2.0
    members = [Listening(each, gain) for each, gain in zip(known, gains, strict=True)]
    algorithm = BroadbandTracking(knowledge, members)
    generator = np.random.default_rng(0)
    references, disturbance = generator.standard_normal(160), 0.1 * generator.standard_normal((160, 2))

    def errors(position, drives):
        sound = [np.convolve(drives, path)[: len(drives)] for path in known[position].secondary_path[:, 0]]
        return disturbance[: len(drives)] + np.transpose(sound)

    played = np.zeros(0)
    for block in references.reshape(-1, 16, 1):
        played = np.append(played, algorithm.drive(block))
        algorithm.update(errors(0, played)[-16:])
    for position, (member, gain) in enumerate(zip(members, gains, strict=True)):
        np.testing.assert_allclose(np.vstack(member.heard), errors(position, gain * references), atol=1e-3)
