"""Saving on file systems that lack a call or refuse one."""

import errno
import os
import stat

import pytest

from mfbo_uq.io.store import storage

posix = pytest.mark.skipif(os.name != "posix", reason="needs POSIX modes")


@pytest.fixture
def path(tmp_path):
    (tmp_path / "c.json").write_bytes(b"old")
    return tmp_path / "c.json"


def refusing(number):
    def call(*_, **__):
        raise OSError(number, os.strerror(number))

    return call


@pytest.mark.parametrize(
    ("call", "number"),
    [("fsync", errno.EINVAL), ("chmod", errno.ENOTSUP), ("chmod", errno.EPERM), ("chown", 1)],
)
def test_a_call_that_is_refused_does_not_stop_a_save(path, monkeypatch, call, number):
    monkeypatch.setattr(os, call, refusing(number), raising=False)
    storage.replace_file(path, b"new")
    assert path.read_bytes() == b"new"
    assert os.listdir(path.parent) == [path.name]


def test_no_error_comes_after_the_file_has_changed(path, monkeypatch):
    def files_only(descriptor):
        if stat.S_ISDIR(os.fstat(descriptor).st_mode):
            refusing(errno.EACCES)()

    monkeypatch.setattr(os, "fsync", files_only)
    storage.replace_file(path, b"new")
    assert path.read_bytes() == b"new"


def test_a_full_disk_names_the_file_and_leaves_it_whole(path, monkeypatch):
    monkeypatch.setattr(os, "fsync", refusing(errno.ENOSPC))
    with pytest.raises(OSError, match="space") as caught:
        storage.replace_file(path, b"new")
    assert caught.value.filename == str(path)
    assert path.read_bytes() == b"old"
    assert os.listdir(path.parent) == [path.name]


@posix
def test_the_group_and_the_mode_are_kept(path):
    groups = {12345} if os.geteuid() == 0 else set(os.getgroups()) - {path.stat().st_gid}
    if not groups:
        pytest.skip("this user has only one group")
    os.chown(path, -1, min(groups))
    path.chmod(0o660)
    storage.replace_file(path, b"new")
    assert (path.stat().st_gid, stat.S_IMODE(path.stat().st_mode)) == (min(groups), 0o660)


@posix
def test_a_private_file_stays_private_without_chmod(path, monkeypatch):
    path.chmod(0o600)
    monkeypatch.setattr(os, "chmod", refusing(errno.EPERM))
    storage.replace_file(path, b"new")
    assert stat.S_IMODE(path.stat().st_mode) == 0o600


def test_a_reader_that_blocks_the_replacement_is_waited_for(path, monkeypatch):
    calls = [refusing(errno.EACCES)] * 3 + [os.replace]
    monkeypatch.setattr(os, "replace", lambda *paths: calls.pop(0)(*paths))
    storage.replace_file(path, b"new")
    assert path.read_bytes() == b"new"


def test_a_reader_that_never_leaves_is_an_error(path, monkeypatch):
    monkeypatch.setattr(os, "replace", refusing(errno.EACCES))
    monkeypatch.setattr(storage.time, "sleep", lambda _: None)
    with pytest.raises(PermissionError):
        storage.replace_file(path, b"new")
    assert path.read_bytes() == b"old"


@posix
def test_a_pipe_is_never_replaced(tmp_path):
    os.mkfifo(pipe := tmp_path / "pipe")
    reader = os.open(pipe, os.O_RDONLY | os.O_NONBLOCK)
    storage.replace_file(pipe, b"page")
    assert (os.read(reader, 9), pipe.is_fifo()) == (b"page", True)
    os.close(reader)


def test_a_stream_that_is_full_is_named(path, monkeypatch):
    monkeypatch.setattr(type(path), "open", refusing(errno.ENOSPC))
    with pytest.raises(OSError, match=r"c\.json"):
        storage.append(path, b"more")
