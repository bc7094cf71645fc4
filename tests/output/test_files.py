"""Replacing a file that holds patient data gives nobody new access to it."""

import os
import stat
import sys

import pytest

import tsm_jax as tsm
from tests.support import fitted_ml
from tsm_jax.output import files

pytestmark = pytest.mark.skipif(sys.platform == "win32", reason="these are POSIX permissions")


def mode(path):
    return stat.S_IMODE(path.stat().st_mode)


@pytest.fixture(autouse=True)
def usual_umask():
    earlier = os.umask(0o022)
    yield
    os.umask(earlier)


def test_a_private_file_is_private_while_it_is_written_and_afterwards(tmp_path):
    path = tmp_path / "fit.nc"
    files.write_text(path, "old", overwrite=False)
    assert mode(path) == 0o644
    path.chmod(0o640)
    with files.replacing(path, overwrite=True) as temporary:
        temporary.write_text("new")
        assert mode(temporary) == 0o600
    fitted_ml().save(path, overwrite=True)
    assert mode(path) == 0o640


def test_the_group_is_kept_or_else_gets_no_access(tmp_path, monkeypatch):
    path = tmp_path / "people.csv"
    path.touch(0o640)
    others = [4321] if os.geteuid() == 0 else [group for group in os.getgroups() if group != path.stat().st_gid]
    if not others:
        pytest.skip("this user has one group")
    os.chown(path, -1, others[0])
    files.write_text(path, "new", overwrite=True)
    assert (path.stat().st_gid, mode(path)) == (others[0], 0o640)

    def not_a_member(*_):
        raise PermissionError

    monkeypatch.setattr(os, "chown", not_a_member)
    files.write_text(path, "newer", overwrite=True)
    assert mode(path) == 0o600


def test_a_link_into_a_private_folder_stays_a_link(tmp_path):
    (tmp_path / "private").mkdir(0o700)
    link, target = tmp_path / "fit.nc", tmp_path / "private" / "fit.nc"
    link.symlink_to(target)
    for _ in range(2):  # the first time, it points to nothing yet
        fitted_ml().save(link, overwrite=True)
        assert link.is_symlink() and tsm.load(target).converged
    assert {path.name for path in tmp_path.rglob("*")} == {"private", "fit.nc"}


def test_a_pipe_is_not_replaced_by_a_file(tmp_path):
    os.mkfifo(tmp_path / "pipe")
    with pytest.raises(tsm.DataError, match="folder or a device"):
        files.write_text(tmp_path / "pipe", "text", overwrite=True)
