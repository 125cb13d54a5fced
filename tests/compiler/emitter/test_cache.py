import os
import tempfile

import pytest

from jaxpop.compiler.emitter import cache


@pytest.fixture
def folder(tmp_path, monkeypatch):
    monkeypatch.setenv("JAXPOP_CACHE_DIR", str(tmp_path / "kernels"))
    return tmp_path / "kernels"


def is_built(source):
    """Whether it had to be. Either way the code must be right."""
    built = []
    assert cache.remembered(source, lambda: built.append(1) or source.encode() * 100) == source.encode() * 100
    return bool(built)


def test_code_is_built_once(folder):
    assert [is_built(source) for source in "aabab"] == [True, False, True, False, False]


def test_the_cache_can_be_turned_off(monkeypatch):
    monkeypatch.setenv("JAXPOP_CACHE_DIR", "")
    assert is_built("a") and is_built("a")


@pytest.mark.parametrize(
    "damage",
    [
        lambda entry, other: entry.write_bytes(b""),
        lambda entry, other: entry.write_bytes(entry.read_bytes()[:-1]),
        lambda entry, other: entry.write_bytes(entry.read_bytes()[:-1] + b"?"),
        lambda entry, other: entry.write_bytes(other.read_bytes()),
        lambda entry, other: entry.chmod(0o666),
    ],
    ids=["empty", "cut short", "changed", "of other code", "open to other users"],
)
def test_a_bad_entry_is_replaced(folder, damage):
    is_built("a")
    (entry,) = folder.iterdir()
    is_built("b")
    damage(entry, *set(folder.iterdir()) - {entry})
    assert is_built("a") and not is_built("a")


def test_another_users_entry_is_not_run(folder, monkeypatch):
    is_built("a")
    monkeypatch.setattr(os, "geteuid", lambda: folder.stat().st_uid + 1)
    assert is_built("a")


def test_a_folder_that_cannot_be_written_only_costs_time(folder, monkeypatch):
    def refuse(*_):
        raise PermissionError

    folder.write_text("a file")
    assert is_built("a") and is_built("a")
    folder.unlink()
    is_built("a")
    monkeypatch.setattr(tempfile, "mkstemp", refuse)
    assert not is_built("a") and is_built("b") and is_built("b")


def test_the_least_recently_used_entries_go_and_other_files_stay(folder, monkeypatch):
    monkeypatch.setattr(cache, "LARGEST", 2000)
    folder.mkdir()
    (folder / "notes.txt").write_bytes(b"?" * 5000)
    for number in range(10, 40):
        for entry in folder.iterdir():
            os.utime(entry, (0, entry.stat().st_mtime - 10))
        is_built(str(number))
        assert is_built("a") == (number == 10)
        assert sum(entry.stat().st_size for entry in folder.glob("*.kernel")) <= 2000
    assert (folder / "notes.txt").exists() and is_built("10")
