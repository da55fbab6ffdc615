"""Ready-made experiments, and the command line that runs them.

Nothing here imports the numerical stack until a command needs it.
"""

__all__: list[str] = []
