"""How sound gets from sources to receivers. The public names are in `quietzone.scene`."""

__all__: list[str] = []
