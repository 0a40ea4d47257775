"""Files: bounded reads, and writes that are atomic, locked and never stale."""

import errno
import hashlib
import json
import os
import stat
import sys
import time
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from functools import partial
from pathlib import Path
from typing import Any

from filelock import BaseFileLock, FileLock, Timeout

from mfbo_uq.errors import InputError, StaleFileError

MAX_FILE_BYTES = 500_000_000
_LOCK_SECONDS = 600
_REPLACE_PAUSES = [0.01 * 2**i for i in range(10)]  # Ten seconds in all.


def digest(content: bytes) -> str:
    return hashlib.sha256(content).hexdigest()


def read_bytes(path: Path, limit: int = MAX_FILE_BYTES) -> bytes:
    try:
        with path.open("rb") as file:
            too_large = os.fstat(file.fileno()).st_size > limit
            content = b"" if too_large else file.read(limit + 1)
    except OSError as error:
        raise InputError(f"Cannot read {path}: {error.strerror}.") from None
    if too_large or len(content) > limit:
        raise InputError(f"{path} is over {limit // 10**6} MB, the most that is supported.")
    return content


def file_lock(path: Path, **options: Any) -> BaseFileLock:
    """A lock that anyone who reaches it may take, so that it never bars a later colleague.

    The file is empty, and to read it is enough to hold it, so its open mode gives nothing away.
    """
    if (
        sys.platform != "win32"
        and path.is_file()
        and not os.access(path, os.W_OK, effective_ids=True)
    ):
        import fcntl

        # Another user's, with a narrower mode. Replace it, once nobody holds it.
        with suppress(OSError), path.open("rb") as old:
            fcntl.flock(old, fcntl.LOCK_EX | (0 if options.get("timeout") else fcntl.LOCK_NB))
            if os.path.samestat(os.fstat(old.fileno()), path.stat()):
                path.unlink()
    return FileLock(path, mode=0o666, **options)


@contextmanager
def locked(path: Path) -> Iterator[None]:
    """Exclude other writers. The system frees the lock if its holder dies; a thread may nest it."""
    if not path.parent.is_dir():
        raise InputError(f"Cannot write {path}: its folder does not exist.")
    try:
        with file_lock(Path(f"{path}.lock"), timeout=_LOCK_SECONDS, is_singleton=True):
            yield
    except Timeout:
        raise InputError(
            f"Another process has held {path} for {_LOCK_SECONDS} s. Try again."
        ) from None


def replace_file(path: Path, content: bytes) -> None:
    """After a crash at any moment, the file is either the old one or the new one, whole.

    A pipe or a device is written to instead, and stays what it is.
    """
    draft = path.with_name(f".{path.name}.tmp")
    old = path.stat() if path.exists() else None
    if old is not None and not stat.S_ISREG(old.st_mode):
        return append(path, content)
    mode = 0o666 if old is None else stat.S_IMODE(old.st_mode)
    try:
        draft.unlink(missing_ok=True)  # One that a crash left may be another user's.
        with open(draft, "xb", opener=partial(os.open, mode=mode)) as file:
            if old is not None:
                _copy_access(old, draft)
            file.write(content)
            file.flush()
            _flush(file.fileno())
        _move(draft, path)
    except OSError as error:
        raise OSError(error.errno, error.strerror or str(error), str(path)) from None
    finally:
        with suppress(OSError):
            draft.unlink()
    with suppress(OSError):  # The file is saved by now, and many systems cannot flush a folder.
        folder = os.open(path.parent, os.O_RDONLY)
        try:
            os.fsync(folder)
        finally:
            os.close(folder)


def reserve(path: Path, size: int) -> None:
    """Take the space for `write_reserved` now, so that it works even if the disk has filled up."""
    replace_file(_reserved(path), os.urandom(size))  # Zeros might be compressed away.


def write_reserved(path: Path, content: bytes) -> None:
    """The file appears whole or not at all."""
    with _reserved(path).open("r+b" if _reserved(path).exists() else "wb") as file:
        file.write(content)
        file.truncate()
        _flush(file.fileno())
    _move(_reserved(path), path)


def _reserved(path: Path) -> Path:
    return path.with_name(f".{path.name}.reserved")


def append(path: Path, content: bytes) -> None:
    try:
        with path.open("ab") as stream:
            stream.write(content)
    except OSError as error:
        raise OSError(error.errno, error.strerror or str(error), str(path)) from None


def _copy_access(old: os.stat_result, draft: Path) -> None:
    """Keep the group, the owner and the mode, each as far as the folder allows."""
    if hasattr(os, "chown"):
        for owner, group in ((-1, old.st_gid), (old.st_uid, -1)):
            with suppress(OSError):
                os.chown(draft, owner, group)
    with suppress(OSError):
        os.chmod(draft, stat.S_IMODE(old.st_mode))


def _flush(descriptor: int) -> None:
    try:
        os.fsync(descriptor)
    except OSError as error:
        if error.errno not in (errno.EINVAL, errno.ENOSYS, errno.ENOTSUP):
            raise


def _move(draft: Path, path: Path) -> None:
    """Windows refuses to replace a file while a reader or a virus scanner has it open."""
    for pause in _REPLACE_PAUSES:
        with suppress(PermissionError):
            os.replace(draft, path)
            return
        time.sleep(pause)
    os.replace(draft, path)


def write(path: Path, content: bytes, expected: str | None, *, overwrite: bool) -> None:
    """Write, unless the file holds something other than what the caller last saw there."""
    with locked(path):
        present = read_bytes(path) if path.exists() else b""
        if present == content:
            return
        if present and digest(present) != expected and not overwrite:
            raise StaleFileError(
                f"{path} changed since this campaign read it. Load it again and repeat your "
                "changes, or save under another name."
                if expected
                else f"{path} exists already. Load it to go on with it, choose another name, "
                "or replace it with overwrite=True (--overwrite)."
            )
        replace_file(path, content)


def dumps(document: dict[str, Any]) -> bytes:
    """JSON with one line for each entry of a list or a table, so that it reads and diffs well."""

    def line(value: Any) -> str:
        return json.dumps(value, ensure_ascii=False, allow_nan=False)

    def block(value: Any) -> str:
        if isinstance(value, list) and value:
            return "[\n" + ",\n".join(f"    {line(item)}" for item in value) + "\n  ]"
        return line(value)

    body = ",\n".join(f"  {line(key)}: {block(value)}" for key, value in document.items())
    return f"{{\n{body}\n}}\n".encode(errors="backslashreplace")
