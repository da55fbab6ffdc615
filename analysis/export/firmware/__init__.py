"""From a broadband result to a folder of C source."""

__all__: list[str] = []
