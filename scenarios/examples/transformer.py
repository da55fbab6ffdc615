"""The hum of a transformer on grass, and a quiet terrace 15 m away, in dB(A)."""

from quietzone import scene as qs
from quietzone.analysis import plot
from quietzone.control import MultipointControl, RemoteMicrophoneControl
from quietzone.scenarios.study import Study

# The core stretches twice in each period of the 50 Hz mains. These levels are a sketch.
hum = {100: 80, 200: 76, 300: 72, 400: 66}
terrace = (15, 0, 1.5)
scene = qs.Scene(
    region=qs.Cuboid((3, 4, 1), center=terrace, grid=(9, 11, 4)),
    microphones=qs.MicrophoneArray([(13, y, z) for y in (-2, -0.7, 0.7, 2) for z in (1, 2)], snr_db=40),
    loudspeakers=qs.LoudspeakerArray([(1.5, y, z) for y in (-0.9, 0, 0.9) for z in (0.6, 1.6)]),
    noise=[qs.NoiseSource((0, y, 1.2), level_db=hum, phase_deg=phase) for y, phase in ((-0.7, 0), (0, 40), (0.7, 100))],
    amplitudes="constant",
    references=qs.DirectReference(source=0),
    acoustics=qs.Ground(flow_resistivity=200_000),
)
controllers = {"MPC": MultipointControl(), "Remote microphones": RemoteMicrophoneControl()}


def run(study: Study) -> None:
    tones = study.evaluate("transformer", scene, controllers, list(hum))
    study.figure("transformer-layout", plot.layout(scene, plane="xz"))
    study.figure("transformer-by-frequency", plot.by_frequency(tones))
    study.figure("transformer-field", plot.field_before_and_after(tones, frequency=200, width=34))
