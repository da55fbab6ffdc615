"""From recordings of an excitation to impulse responses. The public names are in `quietzone.scene`."""

__all__: list[str] = []
