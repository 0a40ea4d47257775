"""A run's folder: its input, its output, and how far it got."""

import json
import re
from contextlib import suppress
from itertools import count
from pathlib import Path
from typing import Any

from filelock import Timeout

from mfbo_uq.io.store import storage

LINE_BYTES = 1_000_000  # The longest result that is read.
_BLOCK_BYTES = 4096


class RunFolder:
    """A run has ended once it has `ended.json`, which is `recorded.json` after the campaign has it.

    The lock and the request to stop lie outside the folder, which may be set aside.
    """

    def __init__(self, root: Path, run_id: int) -> None:
        self.path = root / str(run_id)
        self.input = self.path / "input.json"
        self.stdout, self.stderr = self.path / "stdout.txt", self.path / "stderr.txt"
        self.lock = root / ".locks" / f"{run_id}.lock"
        self.stop = self.lock.with_suffix(".stop")
        self._ended = self.path / "ended.json"

    def ending(self, order: dict[str, Any]) -> dict[str, Any] | None:
        """The record of this attempt at this design, or of a later one, if it has ended."""
        try:
            record = json.loads(self._ended.read_bytes())
            is_same = all(record[key] == order[key] for key in ("source", "input"))
            return record if is_same and record["attempt"] >= order["attempt"] else None
        except (OSError, ValueError, KeyError, TypeError):
            return None

    def is_under_way(self) -> bool:
        """Whether a supervisor holds the lock. Some systems delete its file on release."""
        with suppress(Timeout):
            if self.lock.exists():
                storage.file_lock(self.lock).acquire(timeout=0).lock.release()
            return False
        return True

    def is_uncollected(self) -> bool:
        """Whether the run is under way here, or has a result that the campaign lacks."""
        return self.is_under_way() or self._ended.exists()

    def begin(self, order: dict[str, Any]) -> None:
        """Start afresh. What an earlier attempt left is kept, as 7.1, 7.2 and so on."""
        if self.path.exists():
            names = (self.path.with_suffix(f".{n}") for n in count(1))
            self.path.rename(next(name for name in names if not name.exists()))
        self.path.mkdir()
        self.input.write_bytes(storage.dumps(order["input"]))
        storage.reserve(self._ended, len(storage.dumps(order)) + _BLOCK_BYTES)

    def check_space(self) -> None:
        """Raise if the disk or the quota is full."""
        if self.path.is_dir():
            storage.replace_file(probe := self.path / ".space", bytes(_BLOCK_BYTES))
            probe.unlink()

    def end(self, record: dict[str, Any]) -> None:
        storage.write_reserved(self._ended, storage.dumps(record))

    def mark_recorded(self) -> None:
        with suppress(OSError):  # The campaign has the result, whatever the folder says.
            self._ended.replace(self.path / "recorded.json")


def tail(path: Path) -> bytes:
    if not path.exists():
        return b""
    with path.open("rb") as file:
        file.seek(max(0, path.stat().st_size - LINE_BYTES))
        return file.read(LINE_BYTES)


def last_line(output: bytes) -> str:
    """The last line that is not blank."""
    lines = output.strip().splitlines()
    return lines[-1].decode(errors="replace").strip() if lines else ""


def read_result(line: str) -> float | str | dict[str, Any] | None:
    if re.fullmatch(r"([<>]=?|[≤≥])\s*[+-]?[\d.,]+([eE][+-]?\d+)?", line):  # A bound.
        return line
    with suppress(ValueError):  # Fortran writes 1.5D+03.
        return float(re.sub(r"(?<=[\d.])[dD](?=[+-]?\d)", "e", line))
    with suppress(ValueError, RecursionError):
        if isinstance(row := json.loads(line), dict):
            return {k: str(v) if isinstance(v, list) else v for k, v in row.items()}
    return None
