"""A command line with placeholders. It is split first and filled after, so no shell is needed."""

import os
import re
import shlex
import shutil
from collections.abc import Collection, Mapping, Sequence
from pathlib import Path

from mfbo_uq.errors import InputError
from mfbo_uq.study import cells

_SHELLS = {"sh", "bash", "dash", "zsh", "ksh", "csh", "tcsh", "fish"}
_OPERATORS = {"|", "||", "&&", "&", "<", ">", ">>", "2>", "2>&1"}
_WORD = r"[^\W\d]\w*"


class Command:
    """Everything that can be wrong with a command is found here, before any run.

    Args:
        line: The program and its arguments, quoted as for a shell.
        names: What may stand in braces, besides `input` and `run_id`.
        texts: Those of the names whose values are text.
    """

    def __init__(self, line: str, names: Collection[str], texts: Collection[str] = ()) -> None:
        self._names = ["input", "run_id", *names]
        name = "|".join([*map(re.escape, self._names), _WORD])
        self._slot = re.compile(rf"\{{\{{({name})\}}\}}|\{{({name})\}}")
        program, *arguments = _split(line)
        if self._slots(program):
            raise InputError(f"The program's name cannot hold a placeholder: {program}")
        for argument in arguments:
            self._check(argument)
        self._refuse_shell_code([program, *arguments], texts)
        self.program = _find(program)
        self._arguments = [a if self._slots(a) else _anchored(a) for a in arguments]

    def filled(self, values: Mapping[str, object]) -> list[str]:
        """One pass, so braces in a value stay as they are."""

        def fill(slot: re.Match[str]) -> str:
            if slot[1]:
                return f"{{{slot[1]}}}"
            return str(values.get(slot[2], "")) if slot[2] in self._names else slot[0]

        return [self.program, *(self._slot.sub(fill, argument) for argument in self._arguments)]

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

    def _refuse_shell_code(self, words: Sequence[str], texts: Collection[str]) -> None:
        """A campaign's file may come from anyone, so its text must never become a shell's code."""
        for name in (name for code in _shell_code(words) for name in self._slots(code)):
            if name in texts:
                raise InputError(
                    f"A shell would read the value of {{{name}}} as code. Read it from {{input}}, "
                    f"or pass it as an argument: sh -c 'solve \"$1\"' sh {{{name}}}"
                )


def _shell_code(words: Sequence[str]) -> Sequence[str]:
    for place, word in enumerate(words):
        program, rest = Path(word).name.lower(), words[place + 1 :]
        if program in ("cmd", "cmd.exe") or program.endswith((".bat", ".cmd")):
            return rest
        if program.removesuffix(".exe") in _SHELLS:
            flags = [i for i, flag in enumerate(rest) if re.fullmatch(r"-[a-z]*c[a-z]*", flag)]
            return [w for w in rest[flags[0] :] if not w.startswith("-")][:1] if flags else []
    return []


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
