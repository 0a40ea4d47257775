"""One loop at a time on a campaign's file, under whatever name and with whatever runs' folder."""

import os
from collections.abc import Iterable, Iterator
from contextlib import ExitStack, contextmanager, suppress
from dataclasses import dataclass
from pathlib import Path

from filelock import Timeout

from mfbo_uq.campaign import Campaign, PathLike
from mfbo_uq.errors import InputError
from mfbo_uq.io.store import storage
from mfbo_uq.runners.folders import RunFolder


@dataclass(frozen=True)
class Claim:
    """The path of a campaign's file, for as long as no other loop can work on it."""

    file: Path

    def __fspath__(self) -> str:
        return str(self.file)

    def uncollected(self, campaign: Campaign) -> dict[int, Path]:
        """The pending runs that an earlier loop left under way or ended, and their root folders."""
        roots = self._roots()
        return {
            run.run_id: root
            for run in campaign.ledger
            for root in roots
            if run.status == "pending" and RunFolder(root, run.run_id).is_uncollected()
        }

    @contextmanager
    def folder(self, root: Path) -> Iterator[None]:
        """Make the root of the runs' folders, note it for later loops, and keep others out."""
        (root / ".locks").mkdir(parents=True, exist_ok=True)
        with _exclusive(
            root / ".locks" / "loop.lock", f"Another mfbo-uq run is at work in {root}."
        ):
            if (root := root.resolve()) not in (roots := self._roots()):
                here = self.file.parent  # A folder that is beside the file moves with it.
                paths = (
                    p.relative_to(here) if p.is_relative_to(here) else p for p in [*roots, root]
                )
                storage.replace_file(self._list, b"\n".join(map(os.fsencode, paths)))
            yield

    @property
    def _list(self) -> Path:
        return self.file.with_name(f".{self.file.name}.folders")

    def _roots(self) -> list[Path]:
        lines = self._list.read_bytes().splitlines() if os.access(self._list, os.R_OK) else []
        return [self.file.parent / os.fsdecode(line) for line in lines]


@contextmanager
def claimed(path: PathLike, campaign: Campaign) -> Iterator[Claim]:
    file = Path(path).resolve()
    if not file.parent.is_dir():
        raise InputError(f"Cannot write {path}: its folder does not exist.")
    with ExitStack() as stack:
        for name in _hard_links(file, campaign):
            refusal = f"Another mfbo-uq run, or optimize, is at work on {path}."
            stack.enter_context(_exclusive(name.with_name(f".{name.name}.loop.lock"), refusal))
        yield Claim(file)


def _hard_links(file: Path, campaign: Campaign) -> Iterable[Path]:
    """All the file's names. Those in other folders cannot be found, and so cannot be locked."""
    if not file.exists() or (status := file.stat()).st_nlink <= 1:
        return [file]
    names = []
    for name in sorted(file.parent.iterdir()):
        with suppress(OSError):
            if os.path.samestat(name.lstat(), status):
                names.append(name)
    if len(names) < status.st_nlink and any(run.status == "pending" for run in campaign.ledger):
        raise InputError(
            f"{file} has a hard link in another folder, so its pending runs could be carried out "
            "twice. Make that a symbolic link, or go on with a copy of the file."
        )
    return names


@contextmanager
def _exclusive(lock: Path, refusal: str) -> Iterator[None]:
    try:
        held = storage.file_lock(lock).acquire(timeout=0)
    except Timeout:
        raise InputError(refusal) from None
    with held:
        yield
