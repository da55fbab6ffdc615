"""What is there: regions, arrays, noise, acoustics, and the `Scene` that holds them."""

from .acoustics.free_field import FreeField
from .acoustics.model import Acoustics
from .arrays import LoudspeakerArray, MicrophoneArray
from .changes import Move, RoomChange
from .exterior import Shell
from .integration import Gauss, MonteCarlo
from .noise import DiffuseNoise, NoiseSource, PlaneWave
from .path_estimates import AdditivePathError, ExactPath, GainPhaseError, ModelledPath
from .perturbations import CartesianJitter, Perturbation, SphericalJitter
from .regions import Ball, Cuboid, Cylinder, Disc, Rectangle, Region
from .sanity import SceneWarning
from .scene import Scene
from .signals import BandNoise, Signal, Tones

__all__ = [
    "Acoustics",
    "AdditivePathError",
    "Ball",
    "BandNoise",
    "CartesianJitter",
    "Cuboid",
    "Cylinder",
    "DiffuseNoise",
    "Disc",
    "ExactPath",
    "FreeField",
    "GainPhaseError",
    "Gauss",
    "LoudspeakerArray",
    "MicrophoneArray",
    "ModelledPath",
    "MonteCarlo",
    "Move",
    "NoiseSource",
    "Perturbation",
    "PlaneWave",
    "Rectangle",
    "Region",
    "RoomChange",
    "Scene",
    "SceneWarning",
    "Shell",
    "Signal",
    "SphericalJitter",
    "Tones",
]
