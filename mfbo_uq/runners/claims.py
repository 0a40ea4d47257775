"""One loop at a time on a campaign's file, under whatever name and with whatever runs' folder."""

import os
from collections.abc import Iterable, Iterator, Sequence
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
    """The path of a campaign's file, for as long as no other loop can work on it.

    New runs' folders go under `root`. `earlier` are the roots that any loop has used.
    """

    file: Path
    root: Path | None
    earlier: Sequence[Path]

    def __fspath__(self) -> str:
        return str(self.file)

    def folder(self, run_id: int) -> RunFolder | None:
        """The folder in which an earlier loop left this run, or else a new one."""
        left = (RunFolder(root, run_id) for root in self.earlier)
        new = RunFolder(self.root, run_id) if self.root else None
        return next(filter(RunFolder.is_uncollected, left), new)

    def find(self, run_id: int) -> Path | None:
        """The folder of a run that has ended, under whichever root it was done."""
        roots = [*filter(None, [self.root]), *reversed(self.earlier)]
        paths = [RunFolder(root, run_id).path for root in roots]
        return next(filter(Path.is_dir, paths), paths[0]) if paths else None


@contextmanager
def claimed(path: PathLike, campaign: Campaign, root: Path | None = None) -> Iterator[Claim]:
    """Keep other loops off the file, and out of `root`, which is made and noted for later ones."""
    file = Path(path).resolve()
    if not file.parent.is_dir():
        raise InputError(f"Cannot write {path}: its folder does not exist.")
    with ExitStack() as stack:
        for name in _hard_links(file, campaign):
            refusal = f"Another mfbo-uq run, or optimize, is at work on {path}."
            stack.enter_context(_exclusive(name.with_name(f".{name.name}.loop.lock"), refusal))
        if root is not None:
            (root / ".locks").mkdir(parents=True, exist_ok=True)
            refusal = f"Another mfbo-uq run is at work in {root}."
            stack.enter_context(_exclusive(root / ".locks" / "loop.lock", refusal))
            root = root.resolve()
        yield Claim(file, root, _noted_roots(file, root))


def _noted_roots(file: Path, new: Path | None) -> list[Path]:
    """The roots that are listed in a hidden file beside the campaign's, after adding `new`."""
    here, listing = file.parent, file.with_name(f".{file.name}.folders")
    lines = listing.read_bytes().splitlines() if os.access(listing, os.R_OK) else []
    roots = [here / os.fsdecode(line) for line in lines]
    if new is not None and new not in roots:
        roots.append(new)
        # A folder that is beside the file moves with it.
        paths = (p.relative_to(here) if p.is_relative_to(here) else p for p in roots)
        storage.replace_file(listing, b"\n".join(map(os.fsencode, paths)))
    return roots


def _hard_links(file: Path, campaign: Campaign) -> Iterable[Path]:
    """All the file's names. Those in other folders cannot be found, and so cannot be locked."""
    if not file.exists() or (status := file.stat()).st_nlink <= 1:
        return [file]
    names = []
    for name in sorted(file.parent.iterdir()):
        with suppress(OSError):
            if os.path.samestat(name.lstat(), status):
                names.append(name)
    if len(names) < status.st_nlink and any(
        run.status == "pending" for run in campaign._study.runs
    ):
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
