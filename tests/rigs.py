"""Seeded rigs unlike the paper's.

The learned kernel was tuned on the car, on seeds below 100 and on cabins 1000 to 1099. Reports use others.
The default broadband algorithm was tuned on road cars 0 to 3.
"""

import numpy as np

from quietzone import scene as qs

CABIN_BAND, ROOM_BAND = range(30, 251, 20), range(50, 501, 50)


def directions(generator, count):
    vectors = generator.normal(size=(count, 3))
    return vectors / np.linalg.norm(vectors, axis=1, keepdims=True)


def car():
    return qs.Scene(
        qs.Ball(0.12, center=(1.2, 0.4, 0.9), grid=(5, 5, 5)),
        qs.MicrophoneArray([(x, y, 1.17) for x in (1.0, 1.4) for y in (0.25, 0.55, 0.95, 1.25)], snr_db=40),
        qs.LoudspeakerArray([(x, y, 0.3) for x in (0.7, 1.8) for y in (0.05, 1.45)]),
        qs.NoiseSource((0.05, 0.6, 0.4)),
        acoustics=qs.ShoeboxRoom((2.6, 1.5, 1.2), (0, 0, 0), rt60=0.12),
    )


def cabin(seed):
    """One seat or two, loudspeakers low in the sides, and microphones in the roof, or also behind the heads."""
    generator = np.random.default_rng([seed, 1])
    size = generator.uniform((2.2, 1.3, 1.1), (3.4, 1.8, 1.5))
    head = size * generator.uniform((0.35, 0.22, 0.68), (0.65, 0.32, 0.76))
    heads = [head, head * (1, -1, 1) + (0, size[1], 0)][: generator.integers(1, 3)]
    count = generator.choice([4, 6, 8, 12])
    microphones = generator.uniform(
        (head[0] - 0.4, 0.15, size[2] - 0.03), (head[0] + 0.4, size[1] - 0.15, size[2] - 0.02), (count, 3)
    )
    if generator.random() < 0.4:
        microphones = np.vstack([microphones, *(np.add(each, [(0.16, 0.1, 0), (0.16, -0.1, 0)]) for each in heads)])
    along = np.linspace(0.2, 0.8, generator.integers(2, 4)) * size[0]
    loudspeakers = [
        (x + generator.normal(0, 0.08), y, generator.uniform(0.2, 0.5)) for x in along for y in (0.04, size[1] - 0.04)
    ]
    return qs.Scene(
        qs.Zones({f"seat {number}": qs.Ball(0.12, center=at, grid=(5, 5, 5)) for number, at in enumerate(heads)}),
        qs.MicrophoneArray(microphones, snr_db=40),
        qs.LoudspeakerArray(loudspeakers),
        qs.NoiseSource(size * generator.uniform((0.02, 0.1, 0.05), (0.12, 0.9, 0.5))),
        acoustics=qs.ShoeboxRoom(size, (0, 0, 0), rt60=generator.uniform(0.08, 0.16)),
    )


def road_car(seed):
    """Four wheels with two or three noisy reference microphones each, and error microphones behind two heads."""
    generator = np.random.default_rng([seed, 3])
    size = generator.uniform((2.4, 1.35, 1.1), (3.2, 1.7, 1.4))
    head = size * generator.uniform((0.38, 0.23, 0.7), (0.5, 0.3, 0.76))
    heads = [head, head * (1, -1, 1) + (0, size[1], 0)]
    offsets = [(0.14, 0.09, 0), (0.14, -0.09, 0), (-0.1, 0.1, 0.22), (-0.1, -0.1, 0.22)]
    wheels = np.array([(x, y, 0.1) for x in (0.12, size[0] - 0.12) for y in (0.12, size[1] - 0.12)])
    count = generator.integers(2, 4)
    sensors = np.concatenate([each + directions(generator, count) * generator.uniform(0.04, 0.08) for each in wheels])
    doors = [(x * size[0], y, generator.uniform(0.25, 0.45)) for x in (0.3, 0.65) for y in (0.02, size[1] - 0.02)]
    noise = qs.RoadNoise(high=generator.uniform(350, 500), cavity=generator.uniform(190, 240))
    return qs.Scene(
        qs.Zones({f"seat {number}": qs.Ball(0.1, center=at, grid=(4, 4, 4)) for number, at in enumerate(heads)}),
        qs.MicrophoneArray([each + offset for each in heads for offset in offsets], snr_db=40),
        qs.LoudspeakerArray([*doors, size * (0.97, 0.5, 0.6)], response=qs.Driver(generator.uniform(45, 65))),
        [qs.NoiseSource(each, level_db=70, signal=noise) for each in wheels],
        references=qs.MicrophoneArray(sensors, snr_db=generator.uniform(25, 35)),
        acoustics=qs.ShoeboxRoom(size, (0, 0, 0), rt60=generator.uniform(0.07, 0.11), max_order=30),
    )


def room(seed):
    """A ball in a room, with microphones all round it, on one side, or in a plane above."""
    generator = np.random.default_rng([seed, 2])
    radius, size = generator.uniform(0.1, 0.25), generator.uniform((3.5, 3.5, 2.4), (7, 6, 3))
    microphones = directions(generator, generator.choice([4, 8, 12, 16, 24])) * (radius + generator.uniform(0.02, 0.2))
    if seed % 3 == 1:
        microphones[:, 0] = abs(microphones[:, 0])
    if seed % 3 == 2:
        microphones[:, 2] = radius + 0.05
    return qs.Scene(
        qs.Ball(radius, grid=(6, 6, 6)),
        qs.MicrophoneArray(microphones, snr_db=40),
        qs.LoudspeakerArray(directions(generator, generator.choice([2, 4, 6, 8])) * generator.uniform(0.6, 1)),
        qs.NoiseSource(directions(generator, 1)[0] * (1.6, 1.6, 0.8)),
        acoustics=qs.ShoeboxRoom(size, size / 2, rt60=generator.uniform(0.15, 0.4), max_order=20),
    )


def astray(scene, seed, deviation=0.1):
    """The source has left its nominal place, where it was identified, and is still in the room."""
    generator = np.random.default_rng([seed, 4])
    (source,) = scene.noise
    positions = generator.normal(source.position, deviation, (100, 3))
    there = positions[scene.acoustics.clearance(positions) > 0.02][0]
    return scene.replace(noise=source.replace(motion=qs.Move(there, start=1)))


def surrounded(seed):
    """A ball in a room, with about 40 microphones all round it."""
    generator = np.random.default_rng([seed, 5])
    scene = room(seed)
    microphones = directions(generator, generator.integers(36, 45))
    loudspeakers = directions(generator, generator.integers(6, 17))
    return scene.replace(
        microphones=qs.MicrophoneArray(microphones * (scene.region.radius + generator.uniform(0.02, 0.15)), snr_db=40),
        loudspeakers=qs.LoudspeakerArray(loudspeakers * generator.uniform(0.7, 1)),
    )


def flat_ring(seed):
    """A low box in a room, with one flat ring of microphones round it, and loudspeakers above and below its plane."""
    generator = np.random.default_rng([seed, 6])
    side = generator.uniform(0.3, 0.6)
    height = generator.uniform(0.05, 0.3)
    count = int(generator.integers(12, 25))
    return room(seed).replace(
        region=qs.Cuboid((side, side, 0.1), grid=(8, 8, 4)),
        microphones=qs.MicrophoneArray.circular_ring(count, 0.55 * side, stagger=0.04, snr_db=40),
        loudspeakers=qs.LoudspeakerArray.circular_ring(int(generator.integers(4, 9)), 1.0, heights=(-height, height)),
    )


def with_tolerance(scene):
    tolerance = qs.Tolerance(gain_db=1, phase_deg=5, position=0.01)
    return scene.replace(microphones=scene.microphones.replace(tolerance=tolerance))
