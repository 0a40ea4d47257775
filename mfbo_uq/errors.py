"""The package's errors and warnings."""


class InputError(ValueError):
    """Input that cannot be used. The message names the cause and the cure."""


class StaleFileError(InputError):
    """The campaign's file changed since it was read, so saving would lose results."""


class DataWarning(UserWarning):
    """Input that was kept but deserves a second look."""
