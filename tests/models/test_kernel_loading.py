"""Where a kernel may be loaded from, and what the user is told when it cannot be."""

import dataclasses
import errno
import os
import shutil
import stat
from pathlib import Path
from types import SimpleNamespace
from unittest import mock

import pytest

from eegjax.models.fast import eegnet_kernel, kernels

# The comparison with the JAX form takes seconds, and is tested elsewhere.
KERNEL = dataclasses.replace(eegnet_kernel.KERNEL, sample=lambda library: (0, 0))


@pytest.fixture(scope="module")
def built(compiler, tmp_path_factory):
    """A cache folder with the kernel in it, built under the most permissive umask."""
    folder, umask = tmp_path_factory.mktemp("built") / "eegjax_kernels", os.umask(0)
    try:
        KERNEL.load([compiler], folder)
    finally:
        os.umask(umask)
    return folder


@pytest.fixture
def folder(compiler, monkeypatch, tmp_path):
    """The cache folder of a new process. It does not exist yet."""
    monkeypatch.setenv("TFDS_DATA_DIR", str(tmp_path))
    monkeypatch.setenv("CXX", compiler)
    kernels._library_or_explanation.cache_clear()
    yield tmp_path / "eegjax_kernels"
    kernels._library_or_explanation.cache_clear()


@pytest.fixture
def refusal(capsys):
    """Returns a function that checks that nothing is loaded, and returns the message."""

    def message():
        with mock.patch.object(kernels, "_register") as register:
            assert KERNEL.library() is None
        register.assert_not_called()
        return " ".join(capsys.readouterr().err.split())

    return message


def test_the_folder_and_the_library_are_private_whatever_the_umask(built):
    assert [stat.S_IMODE(path.stat().st_mode) & 0o077 for path in (built, *built.glob("*.so"))] == [0, 0]


@pytest.mark.parametrize("mode", [0o770, 0o707, 0o1777], ids=oct)
def test_nothing_is_loaded_from_a_folder_that_others_can_write_to(mode, built, folder, refusal):
    shutil.copytree(built, folder).chmod(mode)
    assert "other users can write to the cache" in refusal()


def test_nothing_is_loaded_from_another_users_folder(built, folder, refusal, monkeypatch):
    shutil.copytree(built, folder)
    monkeypatch.setattr(os, "geteuid", lambda: folder.stat().st_uid + 1)
    assert "belongs to another user" in refusal()


def test_a_library_that_others_can_write_to_is_built_again(built, folder):
    (path,) = shutil.copytree(built, folder).glob("*.so")
    path.chmod(0o777)
    assert KERNEL.library() and stat.S_IMODE(path.stat().st_mode) == 0o700


def test_windows_uses_no_kernel_and_says_nothing(folder, refusal, monkeypatch):
    monkeypatch.setattr(kernels.platform, "system", lambda: "Windows")
    assert refusal() == "" and not folder.exists()


# The file system's answers are mocked below, because root ignores permissions and nobody else can mount.


@pytest.mark.parametrize("code", [errno.EROFS, errno.EACCES], ids=errno.errorcode.get)
def test_a_cache_that_cannot_be_created_is_called_read_only(code, folder, refusal):
    with mock.patch.object(Path, "mkdir", side_effect=OSError(code, os.strerror(code))):
        assert "is read-only. Set TFDS_DATA_DIR" in refusal()


def test_a_read_only_cache_is_named_unless_it_holds_the_library(built, folder, refusal, monkeypatch):
    access = os.access
    monkeypatch.setattr(os, "access", lambda path, mode, **options: mode != os.W_OK and access(path, mode, **options))
    assert "is read-only. Set TFDS_DATA_DIR" in refusal()
    shutil.copytree(built, folder, dirs_exist_ok=True).chmod(0o755)
    kernels._library_or_explanation.cache_clear()
    assert KERNEL.library()


@pytest.mark.skipif(not hasattr(os, "ST_NOEXEC"), reason="Only Linux reports it.")
def test_a_cache_that_is_mounted_noexec_is_named(folder, refusal, monkeypatch):
    monkeypatch.setattr(os, "statvfs", lambda path: SimpleNamespace(f_flag=os.ST_NOEXEC))
    assert "is mounted noexec. Set TFDS_DATA_DIR" in refusal()
