"""Acoustics that change while a controller runs."""

from dataclasses import KW_ONLY
from typing import Self

import numpy as np

from .acoustics.model import Acoustics
from .acoustics.scatterers import head_of, with_sphere
from .base import checks
from .base.annotations import Numbers
from .base.values import Value, immutable
from .sources.motion import Move


@immutable
class RoomChange(Value):
    """Sound travels through other acoustics from some time on. Controllers are not told, unless they track a head.

    Parameters
    ----------
    acoustics
        The new model.
    iteration
        The first at which it holds; in broadband runs, a sample.
    """

    acoustics: Acoustics
    _: KW_ONLY
    iteration: int

    def __post_init__(self) -> None:
        checks.instance("acoustics", self.acoustics, Acoustics, "a model such as ShoeboxRoom(...)")
        self._store(iteration=checks.whole_number("iteration", self.iteration))

    @classmethod
    def warming(cls, acoustics: Acoustics, *, to: float, start: int, stop: int, steps: int = 10) -> list[Self]:
        """The air goes from its own temperature `to` another, in °C, between two iterations."""
        checks.instance("acoustics", acoustics, Acoustics, "a model such as ShoeboxRoom(..., temperature=10)")
        if acoustics.temperature is None:
            raise ValueError("acoustics has no temperature to start from; give it one, as in temperature=10")
        to = checks.number("to", to)
        hops = Move((0, 0), start=start, stop=stop, steps=steps).hops
        temperatures = np.linspace(acoustics.temperature, to, len(hops) + 1)[1:]
        return [
            cls(acoustics.at_temperature(each), iteration=hop) for each, hop in zip(temperatures, hops, strict=True)
        ]

    @classmethod
    def moving_head(
        cls,
        acoustics: Acoustics,
        *,
        by: Numbers = (0, 0, 0),
        turn_deg: float = 0.0,
        start: int,
        stop: int | None = None,
        steps: int = 10,
        scatterer: int | None = None,
    ) -> list[Self]:
        """A head shifts `by` an offset in metres, and turns to its left about the z axis, between two iterations.

        Without `stop` it jumps. Among several spheres, `scatterer` is its number. A further move starts from the
        `acoustics` of the last change.
        """
        checks.instance("acoustics", acoustics, Acoustics, "a model such as WithScatterers(FreeField(), head)")
        number = head_of(acoustics, scatterer)
        head = acoustics.rigid_spheres[number]
        offset = np.array(checks.vector("by", by, (3,)))
        angle = checks.number("turn_deg", turn_deg)
        hops = Move((0, 0), start=start, stop=stop, steps=steps).hops
        shares = np.linspace(0, 1, len(hops) + 1)[1:]
        heads = [head.moved(share * offset).turned(share * angle) for share in shares]
        return [cls(with_sphere(acoustics, number, each), iteration=hop) for each, hop in zip(heads, hops, strict=True)]
