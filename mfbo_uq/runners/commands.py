"""A command line with placeholders. It is split first and filled after, so no shell is needed."""

import os
import re
import shlex
import shutil
from collections.abc import Collection, Iterable, Mapping

from mfbo_uq.errors import InputError
from mfbo_uq.runners import shells
from mfbo_uq.study import cells

_OPERATORS = {"|", "||", "&&", "&", "<", ">", ">>", "2>", "2>&1"}
_SETTING = re.compile(r"[\w.-]+=(.+)")
_WORD = r"[^\W\d]\w*"


class Command:
    """Everything that can be wrong with a command is found here, before any run.

    Args:
        line: The program and its arguments, quoted as for a shell.
        names: What may stand in braces, besides `input` and `run_id`.
        texts: The values that are known now, for the names whose values are text.
        optional: The inputs that may not apply. An argument such as `--rate={rate}` is then left
            out, and any other placeholder is empty, so that later arguments keep their places.
            Any argument that holds `{continues}` is left out of a run that begins afresh.
    """

    def __init__(
        self,
        line: str,
        names: Collection[str],
        texts: Mapping[str, Iterable[object]],
        optional: Collection[str] = (),
    ) -> None:
        self._optional = optional
        self._names = ["input", "run_id", *names]
        name = "|".join([*map(re.escape, self._names), _WORD])
        self._slot = re.compile(rf"\{{\{{({name})\}}\}}|\{{({name})\}}")
        program, *arguments = _split(line)
        if self._slots(program):
            raise InputError(f"The program's name cannot hold a placeholder: {program}")
        for argument in arguments:
            self._check(argument)
        self._safe_values: list[tuple[str, re.Pattern[str]]] = []
        for place, argument in enumerate(arguments):
            self._guard([program, *arguments[:place]], argument, texts)
        self._check_values(texts)
        self.program = _find(program)
        self._arguments = [a if self._slots(a) else _anchored(a) for a in arguments]

    def filled(self, values: Mapping[str, object]) -> list[str]:
        """One pass, so braces in a value stay as they are."""
        self._check_values({name: [v] for name, v in values.items() if isinstance(v, str)})

        def fill(slot: re.Match[str]) -> str:
            if slot[1]:
                return f"{{{slot[1]}}}"
            return str(values.get(slot[2], "")) if slot[2] in self._names else slot[0]

        absent = [f"{{{name}}}" for name in self._optional if name not in values]
        kept = (a for a in self._arguments if not ((m := _SETTING.fullmatch(a)) and m[1] in absent))
        if "continues" in self._optional and "continues" not in values:
            kept = (a for a in kept if "continues" not in self._slots(a))
        return [self.program, *(self._slot.sub(fill, argument) for argument in kept)]

    def _slots(self, argument: str) -> list[str]:
        """The names in braces, but for a script's own `${VARIABLE}`."""
        return [
            slot[2]
            for slot in self._slot.finditer(argument)
            if slot[2] and (slot[2] in self._names or not argument[: slot.start()].endswith("$"))
        ]

    def _check(self, argument: str) -> None:
        if argument in _OPERATORS:
            raise InputError(f"No shell runs the command, so {argument} cannot work. Use a script.")
        for name in (name for name in self._slots(argument) if name not in self._names):
            raise InputError(
                f"Unknown placeholder {{{name}}}. Choose from {cells.listing(self._names)}, or "
                f"write {{{{{name}}}}} to keep the braces."
            )

    def _guard(self, before: list[str], argument: str, texts: Collection[str]) -> None:
        if (
            (slot := self._slot.match(argument))
            and slot[2] in texts
            and shells.starts_script(before)
        ):
            raise InputError(f"A shell would run the value of {slot[0]} as code. Use a script.")
        if safe := shells.safe_values(before, self._slot.sub("{}", argument)):
            self._safe_values += [(name, safe) for name in self._slots(argument)]

    def _check_values(self, texts: Mapping[str, Iterable[object]]) -> None:
        for name, safe in self._safe_values:
            for value in (v for v in map(str, texts.get(name, ())) if not safe.fullmatch(v)):
                raise InputError(
                    f"A program could read {cells.shown(value)}, a value of {{{name}}}, as code. "
                    f"Read it from {{input}}, or pass it as an argument of its own, as in "
                    f"sh solve.sh {{{name}}} or ./solve --option={{{name}}}"
                )


def _split(line: str) -> list[str]:
    lexer = shlex.shlex(line, posix=True)
    lexer.whitespace_split, lexer.commenters = True, ""
    if os.name == "nt":
        lexer.escape = ""  # A backslash is part of a path there.
    try:
        words = list(lexer)
    except ValueError as error:
        raise InputError(f"Cannot split the command {line!r}: {str(error).lower()}.") from None
    if not words:
        raise InputError("The command is empty.")
    return words


def _find(program: str) -> str:
    found = shutil.which(os.path.expanduser(program))
    if found is not None:
        with open(found, "rb") if os.access(found, os.R_OK) else open(os.devnull, "rb") as file:
            first = re.match(rb"#![ \t]*([^ \t\n]+)", file.readline(256))
        if first and os.name == "posix" and not shutil.which(needed := os.fsdecode(first[1])):
            raise InputError(f"The first line of {program} names {needed!r}, which was not found.")
        return os.path.abspath(found)
    if not os.path.isfile(program):
        raise InputError(f"The program {program!r} was not found.")
    if os.access(program, os.X_OK):
        raise InputError(f"The program {program!r} was not found on the PATH. Write ./{program}")
    raise InputError(f"{program} is not executable. Use chmod +x, or name its interpreter first.")


def _anchored(argument: str) -> str:
    """A run starts in its own folder, so a path to something that is here is made absolute.

    A folder needs a slash, which tells it from a word such as `run`.
    """
    flag, equals, path = argument.partition("=")
    if not (equals and flag.startswith("-")):
        flag, equals, path = "", "", argument
    is_here = os.path.isfile(path) or ("/" in path and path != "./" and os.path.isdir(path))
    return f"{flag}{equals}{os.path.join(os.getcwd(), path)}" if is_here else argument
