"""Splitting and filling a command, and reading what a program printed."""

import os
import shlex
import sys
from pathlib import Path

import pytest
from hypothesis import given
from hypothesis import strategies as st

from mfbo_uq import InputError
from mfbo_uq.runners.commands import Command
from mfbo_uq.runners.folders import last_line, read_result, tail

PYTHON = shlex.quote(sys.executable)
pytestmark = pytest.mark.skipif(os.name != "posix", reason="needs sh and file modes")


def command(line, *tags):
    return Command(line, ["x", "tag", "wall (mm)"], {"tag": tags})


@given(st.text(alphabet="{}x $'\"\\;\n-"))
def test_a_value_is_one_argument_exactly_as_it_is(text):
    filled = command(f"{PYTHON} {{tag}} --a={{tag}}:{{x}}").filled({"tag": text, "x": 1e-9})
    assert filled == [sys.executable, text, f"--a={text}:1e-09"]


def test_other_braces_are_left_alone():
    line = f"""{PYTHON} '{{"a": {{"b": {{x}} }}}}' '${{HOME}}' {{{{x}}}} '{{wall (mm)}}' #"""
    filled = command(line).filled({"x": 2, "wall (mm)": 3})
    assert filled[1:] == ['{"a": {"b": 2 }}', "${HOME}", "{x}", "3", "#"]


def test_paths_from_here_still_work_in_the_runs_folder():
    Path("run").mkdir(), Path("solve.py").touch()
    filled = command(f"{PYTHON} solve.py --mesh=solve.py run run/ . {{tag}}").filled(
        {"tag": "solve.py"}
    )
    here = Path.cwd()
    expected = [f"{here}/solve.py", f"--mesh={here}/solve.py", "run", f"{here}/run/", "."]
    assert filled[1:] == [*expected, "solve.py"]


@pytest.mark.parametrize(
    ("line", "message"),
    [
        ("", "empty"),
        ("./absent", "not found"),
        ("./plain", "not executable"),
        ("own-script", r"Write \./own-script"),
        ("./own-script", r"first line .* '/bin/sh\\r'"),
        ("./{tag}", "placeholder"),
        ("sh 'open", "closing quotation"),
        ("sh a {typo}", "Unknown placeholder {typo}"),
        ("sh a | tail", "No shell"),
        ("env sh -ec {tag}", "as code"),
    ],
)
def test_a_bad_command_is_refused(line, message):
    Path("plain").touch()
    Path("own-script").write_bytes(b"#!/bin/sh\r\necho 1\r\n")
    Path("own-script").chmod(0o755)
    with pytest.raises(InputError, match=message):
        command(line)


@pytest.mark.parametrize(
    "line",
    [
        "sh -c 'echo {tag}'",
        "sh -c -o pipefail 'echo {tag}'",
        "sh solve.sh sh -c 'echo {tag}'",
        """sh -c 'eval echo "$1"' sh {tag}""",
        """sh -c '"$@"' sh sh -c 'echo {tag}'""",
        "env bash --rcfile solve.sh -c 'echo {tag}'",
        "env PowerShell.exe echo {tag}",
        "env ssh node solve {tag}",
        "env solve.bat {tag}",
        "env a-wrapper 'solve {tag}'",
    ],
)
def test_where_a_value_may_be_code_only_a_harmless_one_is_taken(line):
    Path("solve.sh").touch()
    taken = command(line, "Ti-6Al-4V", -1.5, "α_2")
    assert "steel" in " ".join(taken.filled({"tag": "steel"}))
    for text in ("$(a)", "`a`", "a;b", "a\nb", "a|b", "'", '"', "a&b", ">a"):
        with pytest.raises(InputError, match="as code"):
            command(line, "steel", text)
        with pytest.raises(InputError, match="as code"):
            taken.filled({"tag": text})


@pytest.mark.parametrize(
    "line", ["""sh -c 'echo "$1" {x}' sh {tag}""", "sh -e solve.sh -x {tag}", "env solve {tag}"]
)
def test_a_script_may_have_any_text_as_an_argument(line):
    Path("solve.sh").touch()
    assert command(line, "$(a);").filled({"x": 1, "tag": "$(a);"})[-1] == "$(a);"


@pytest.mark.parametrize(
    "rest",
    ["'on {tag}'", "f({tag})", "{tag}.inp", "{tag}{x}", "-D{tag}", "a={tag}", "--a=f({tag})"],
)
def test_part_of_an_argument_may_hold_spaces_but_no_brackets(rest):
    line = f"env solve {rest}"
    assert "oleic acid 5%" in command(line).filled({"tag": "oleic acid 5%", "x": 1})[-1]
    for text in ("Pd(OAc)2", "a[0]", "{a}", "a;b"):
        with pytest.raises(InputError, match=r"as code.*\{input\}"):
            command(line, text)


@pytest.mark.parametrize(
    "rest", ["-c {tag}", "-c 'print({tag})'", "-uc {tag}", "-e {tag}", "-e{tag}", "--eval={tag}"]
)
def test_after_a_flag_for_code_a_value_is_one_plain_word(rest):
    line = f"env any-program {rest}"
    assert "Ti-6Al" in command(line, "Ti-6Al").filled({"tag": "Ti-6Al"})[-1]
    for text in ("import this", "f(1)"):
        with pytest.raises(InputError, match="as code"):
            command(line, text)


@pytest.mark.parametrize("rest", ["-c pass {tag}", "-case {tag}", "--out=runs/{tag}.txt"])
def test_brackets_are_kept_where_a_value_is_data(rest):
    assert "Pd(OAc)2" in command(f"env solve {rest}").filled({"tag": "Pd(OAc)2"})[-1]


@pytest.mark.parametrize(
    ("output", "result"),
    [
        (b"step 1\n -2.5e3 \r\n\n", -2500),
        (b"\xff\n50%\r1.5D+02", 150),
        (b"1\n" * 10**6 + b'{"y": 2, "steps": [1]}\n', {"y": 2, "steps": "[1]"}),
        (b"3\ndone\n", None),
        (b"[3]", None),
        (b"[" * 10**5, None),
        (b"", None),
    ],
    ids=range(7),
)
def test_the_last_line_is_the_result(output, result):
    Path("out").write_bytes(output)
    assert read_result(last_line(tail(Path("out")))) == result
