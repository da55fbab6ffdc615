"""The controller for a processor of fixed speed: its design, its Python form and its C source."""

__all__: list[str] = []
