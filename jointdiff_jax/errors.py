"""The exception and the warning that users are meant to read."""


class InputError(ValueError):
    """Bad input. The message names the cause and the remedy; the command prints it without a traceback."""


class DataFitWarning(UserWarning):
    """The image and sensitivities do not explain the measured data."""


def is_out_of_memory(error: Exception) -> bool:
    """XLA has no exception type of its own for a failed allocation."""
    return isinstance(error, MemoryError) or "RESOURCE_EXHAUSTED" in str(error)
