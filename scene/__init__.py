"""What is there: regions, arrays, noise, acoustics, and the `Scene` that holds them."""

from .acoustics.duct import Duct
from .acoustics.free_field import FreeField
from .acoustics.ground import Ground
from .acoustics.model import Acoustics
from .acoustics.rigid_sphere import RigidSphere
from .acoustics.rooms.built_room import PyroomacousticsRoom
from .acoustics.rooms.floor_plan import FloorPlanRoom
from .acoustics.rooms.shoebox import ShoeboxRoom
from .acoustics.scatterers import WithScatterers
from .acoustics.window import Window
from .base.notices import SceneWarning
from .base.signatures import shorten_signatures as _shorten_signatures
from .changes import RoomChange
from .measured.acoustics import MeasuredAcoustics
from .measured.sofa_export import export_sofa
from .measured.sweeps.writing import write_sweeps
from .paths.estimates import AdditivePathError, ExactPath, GainPhaseError, ModelledPath
from .paths.feedback import Feedback
from .references.accelerometers import Accelerometers
from .references.built_in import DirectReference
from .references.internal_model import InternalModel
from .references.sensor import ReferenceSensor
from .regions.exterior import Shell
from .regions.hemisphere import Hemisphere
from .regions.points import Line, Points
from .regions.quadrature import Gauss, MonteCarlo
from .regions.shapes import Ball, Cuboid, Cylinder, Disc, Rectangle, Region
from .regions.zones import Zones
from .scene import Scene
from .sources.audio_file import AudioFile
from .sources.motion import Move
from .sources.perturbations import CartesianJitter, Perturbation, SphericalJitter
from .sources.primary import DiffuseNoise, NoiseSource, PlaneWave
from .sources.recorded import RecordedNoise
from .sources.signals import BandNoise, Mix, Signal, Tones
from .sources.vehicles import EngineRunUp, RoadNoise, Tachometer
from .transducers.arrays import LoudspeakerArray, MicrophoneArray
from .transducers.directivity import FirstOrder, Piston
from .transducers.frequency_response import Driver, FrequencyResponse, ResponseCurve
from .transducers.tolerance import Tolerance

__all__ = [
    "Accelerometers",
    "Acoustics",
    "AdditivePathError",
    "AudioFile",
    "Ball",
    "BandNoise",
    "CartesianJitter",
    "Cuboid",
    "Cylinder",
    "DiffuseNoise",
    "DirectReference",
    "Disc",
    "Driver",
    "Duct",
    "EngineRunUp",
    "ExactPath",
    "Feedback",
    "FirstOrder",
    "FloorPlanRoom",
    "FreeField",
    "FrequencyResponse",
    "GainPhaseError",
    "Gauss",
    "Ground",
    "Hemisphere",
    "InternalModel",
    "Line",
    "LoudspeakerArray",
    "MeasuredAcoustics",
    "MicrophoneArray",
    "Mix",
    "ModelledPath",
    "MonteCarlo",
    "Move",
    "NoiseSource",
    "Perturbation",
    "Piston",
    "PlaneWave",
    "Points",
    "PyroomacousticsRoom",
    "RecordedNoise",
    "Rectangle",
    "ReferenceSensor",
    "Region",
    "ResponseCurve",
    "RigidSphere",
    "RoadNoise",
    "RoomChange",
    "Scene",
    "SceneWarning",
    "Shell",
    "ShoeboxRoom",
    "Signal",
    "SphericalJitter",
    "Tachometer",
    "Tolerance",
    "Tones",
    "Window",
    "WithScatterers",
    "Zones",
    "export_sofa",
    "write_sweeps",
]

_shorten_signatures(globals(), __all__)
