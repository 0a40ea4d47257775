"""The package's errors and warnings."""


class InputError(ValueError):
    """Input that cannot be used. The message names the cause and the cure."""


class RowError(InputError):
    """A cell of a table cannot be used."""

    def __init__(self, place: str, column: str, problem: str) -> None:
        super().__init__(place, column, problem)
        self.place, self.column, self.problem = place, column, problem

    def __str__(self) -> str:
        return f"{self.place}, column {self.column!r}: {self.problem}."


class StaleFileError(InputError):
    """The campaign's file changed since it was read, so saving would lose results."""


class DataWarning(UserWarning):
    """Input that was kept but deserves a second look."""
