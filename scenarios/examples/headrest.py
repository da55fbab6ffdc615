"""Two loudspeakers in a headrest, in diffuse noise, and a tracked head that moves 5 cm; then feedback control."""

import numpy as np
import xarray as xr

from quietzone import scene as qs
from quietzone.analysis import plot, pressure_field
from quietzone.control import HeadTracking, MultipointControl, RemoteMicrophoneControl, TotalKernelControl
from quietzone.scenarios.study import Study

head = qs.RigidSphere(0.09)  # it looks along +x
leaning = head.moved((0.05, 0, 0))
sides = {"left": 1, "right": -1}
scene = qs.Scene(
    region=qs.Zones({name: qs.Ball(0.04, center=(0, 0.11 * y, 0), grid=(7, 7, 7)) for name, y in sides.items()}),
    microphones=qs.MicrophoneArray(
        [(x, 0.16 * y, z) for y in sides.values() for x, z in ((-0.04, 0), (0.04, 0.06), (0.04, -0.06))], snr_db=40
    ),
    loudspeakers=qs.LoudspeakerArray([(-0.12, 0.2 * y, 0) for y in sides.values()], response=qs.Driver(90)),
    noise=qs.DiffuseNoise(waves=32, level_db=75),
    acoustics=qs.WithScatterers(qs.FreeField(), head),
    zones_on_head=True,
)
moving = scene.replace(room_changes=qs.RoomChange.moving_head(scene.acoustics, by=leaning.center, start=6000))
# No sensor hears diffuse noise ahead of the ears, but a narrow band can be predicted from the error microphones.
with_feedback = scene.replace(references=qs.InternalModel())
drone = qs.BandNoise(180, 220)
controllers = {
    "MPC": MultipointControl(),
    "Total": TotalKernelControl(),
    "Remote microphones": RemoteMicrophoneControl(),
}
tracking = HeadTracking([(x, 0, 0) for x in (-0.02, 0.025, 0.07)], error=0.002, delay=100)
tracked = {"Remote, tracked": RemoteMicrophoneControl(tracking=tracking)}


def at_the_ears(results: xr.Dataset, head: qs.RigidSphere, method: str) -> float:
    ears = head.surface([(0, y, 0) for y in sides.values()])
    before, after = (abs(pressure_field(results, ears, method=each)) ** 2 for each in (None, method))
    return float(np.mean(10 * np.log10(after.sum(["point", "signal"]) / before.sum(["point", "signal"]))))


def run(study: Study) -> None:
    still = study.evaluate("headrest", scene, controllers, range(100, 801, 50))
    moved = study.evaluate("headrest-moving", moving, controllers | tracked, range(100, 801, 50))
    for method in controllers:
        levels = at_the_ears(still, head, method), at_the_ears(moved, leaning, method)
        print(f"{method}: {levels[0]:.1f} dB at the ears, and {levels[1]:.1f} dB once the head has moved")
    for method in tracked:
        print(f"{method}: {at_the_ears(moved, leaning, method):.1f} dB once the head has moved")
    study.evaluate_broadband("headrest-feedback", with_feedback, controllers, signal=drone, duration=4, taps=64)
    study.figure("headrest-layout", plot.layout(scene))
    study.figure("headrest-by-frequency", plot.by_frequency(still))
    study.figure("headrest-field", plot.field_before_and_after(moved, frequency=300, width=0.6))
    study.figure("headrest-quiet-zone", plot.quiet_zone(still.sel(zone="left")))
