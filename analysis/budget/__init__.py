"""The loss budget: where the decibels go, between the best that the loudspeakers could do and what a run reached."""

__all__: list[str] = []
