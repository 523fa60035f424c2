"""Downloading eegmat, the one open corpus. Nothing else in this package makes a connection."""

import re
import shutil
import tempfile
from pathlib import Path

import requests
import tensorflow_datasets as tfds

from datasets_tfds.digests import content_digest
from datasets_tfds.eegmat import Eegmat
from datasets_tfds.failures import CorpusError
from datasets_tfds.workers import Progress

_TIMEOUT_SECONDS = 30
_CHECKSUM_FILE = "SHA256SUMS.txt"
_CHECKSUM_LINE = re.compile(r"^([0-9a-f]{64})\s+\*?(\S+)\s*$", re.MULTILINE)


def download_eegmat(folder: Path, *, url: str | None = None, progress: Progress | None = None) -> None:
    """Fetches the recordings that `folder` lacks, checked against the server's checksums if it lists any."""
    base = (url or Eegmat.DESCRIPTION.homepage).rstrip("/")
    names = [f"Subject{int(subject):02}_{trial}.edf" for subject in Eegmat.DESCRIPTION.subjects for trial in (1, 2)]
    missing = [name for name in names if not (folder / name).exists()]
    if not missing:
        return
    _require_reachable(base)
    tfds.disable_progress_bar()
    folder.mkdir(parents=True, exist_ok=True)
    with tempfile.TemporaryDirectory(prefix=".download-", dir=folder) as staging:
        manager = tfds.download.DownloadManager(download_dir=staging, dataset_name="eegmat")
        try:
            listed = Path(manager.download(f"{base}/{_CHECKSUM_FILE}")).read_text(errors="replace")
        except (tfds.download.DownloadError, OSError):
            listed = ""
        checksums = {name: checksum for checksum, name in _CHECKSUM_LINE.findall(listed)}
        for done, name in enumerate(missing, start=1):
            try:
                path = Path(manager.download(f"{base}/{name}"))
            except (tfds.download.DownloadError, OSError) as error:
                raise CorpusError(
                    f"Cannot download {base}/{name}: {error} Run the command again; it keeps what has arrived."
                ) from error
            if name in checksums and content_digest(path) != checksums[name]:
                raise CorpusError(f"{base}/{name} differs from its checksum. Run the command again.")
            shutil.move(path, folder / name)
            if progress is not None:
                progress(done, len(missing))


def _require_reachable(url: str) -> None:
    """Without a network, TFDS would retry for eight minutes before it gave up."""
    if not url.startswith("http"):
        return
    try:
        requests.head(f"{url}/{_CHECKSUM_FILE}", timeout=_TIMEOUT_SECONDS)
    except requests.RequestException as error:
        raise CorpusError(
            f"Cannot reach {url} ({type(error).__name__}). Check the network, or give a mirror with --url. Or copy "
            "the files from another machine, and give their folder as the source."
        ) from error
