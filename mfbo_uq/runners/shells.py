"""Which values are safe at a place in a command. A campaign's file may come from anyone.

A program's flags cannot tell which argument is its code. So wherever a value might be read as
code, the value itself is checked.
"""

import os
import re
from collections.abc import Sequence
from itertools import dropwhile
from pathlib import PureWindowsPath

# These take one script, and hand it the arguments that follow as data.
_SHELLS = {"sh", "ash", "bash", "dash", "zsh", "ksh", "mksh", "rbash", "csh", "tcsh", "fish"}
# These may read any argument as code.
_EVALUATORS = {"cmd", "pwsh", "powershell", "ssh", "su", "runuser", "wsl", "eval"}

_WORD = re.compile(r"(?!-\D)[\w.,:+=/@-]*")
_TEXT = re.compile(r"""[^$`;&|<>"'\\\r\n()[\]{}]*""")
# Most interpreters take code after -c or -e, which may end a short group such as -uc.
_CODE_FLAG = re.compile(r"(-[a-zA-Z]{0,2}[ceE]|--eval)=?")
_DATA = re.compile(r"\{\}|-[\w.-]+=([\w.,:+=/@-]|\{\})*")


def safe_values(before: Sequence[str], argument: str) -> re.Pattern[str] | None:
    """What a value must match, or None if any will do.

    Args:
        before: The words of the command before the value's argument.
        argument: That argument, with `{}` for each placeholder.
    """
    flags = before[-1], argument.partition("{}")[0]
    if _may_be_code(before) or any(map(_CODE_FLAG.fullmatch, flags)):
        return _WORD
    # Any program may evaluate "f({})" or pass "solve {}" to a shell, but {} or --x={} is data.
    return None if _DATA.fullmatch(argument) else _TEXT


def starts_script(before: Sequence[str]) -> bool:
    """Whether the next word follows a shell and its flags, so that even a plain word is run."""
    rest = list(dropwhile(lambda word: word.startswith("-"), reversed(before)))
    return 0 < len(rest) < len(before) and _name(rest[0]) in _SHELLS


def _name(word: str) -> str:
    return PureWindowsPath(word).name.lower().removesuffix(".exe")


def _may_be_code(before: Sequence[str]) -> bool:
    """After a shell's name it may, unless the shell has plainly been given its script already."""
    for place, name in enumerate(map(_name, before)):
        if name in _EVALUATORS or name.endswith((".bat", ".cmd")):
            return True
        if name in _SHELLS:
            operands = dropwhile(re.compile(r"-\w+$").match, before[place + 1 :])
            script, *rest = list(operands) or [""]
            if os.path.isfile(script):
                return _may_be_code(rest)
            takes_arguments = re.search(r"\$\{?[\d@*]", script)
            is_nested = {*map(_name, re.findall(r"[\w.]+", script))} & (_SHELLS | _EVALUATORS)
            return not takes_arguments or bool(is_nested) or _may_be_code(rest[1:])  # [0] is $0.
    return False
