"""Measured impulse responses. The public names are in `quietzone.scene`."""

__all__: list[str] = []
