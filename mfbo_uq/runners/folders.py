"""A run's folder: its input, its output, and how far it got."""

import json
from itertools import count
from pathlib import Path
from typing import Any

from mfbo_uq.io.store import storage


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

    def begin(self, design: dict[str, Any]) -> None:
        """Start afresh. What an earlier attempt left is kept, as 7.1, 7.2 and so on."""
        if self.path.exists():
            names = (self.path.with_suffix(f".{n}") for n in count(1))
            self.path.rename(next(name for name in names if not name.exists()))
        self.path.mkdir()
        self.input.write_bytes(storage.dumps(design))

    def end(self, record: dict[str, Any]) -> None:
        storage.replace_file(self._ended, storage.dumps(record))

    def mark_recorded(self) -> None:
        if self._ended.exists():
            self._ended.replace(self.path / "recorded.json")


def last_line(path: Path, most: int = 1_000_000) -> str:
    """The last line that is not blank, however large the file."""
    if not path.exists():
        return ""
    with path.open("rb") as file:
        file.seek(max(0, path.stat().st_size - most))
        lines = file.read(most).strip().splitlines()
    return lines[-1].decode(errors="replace").strip() if lines else ""
