import functools
import hashlib
import http.server
import threading

import pytest

import datasets_tfds
from eegjax.cli import main
from eegjax.simulation import simulate


class QuietHandler(http.server.SimpleHTTPRequestHandler):
    def log_message(self, *args):
        pass


@pytest.fixture(scope="module")
def mirror(tmp_path_factory):
    """A simulated eegmat with checksums, served on loopback."""
    folder = simulate("eegmat", tmp_path_factory.mktemp("mirror"), subjects=36, trial_seconds=2)
    files = sorted(folder.rglob("*.edf"))
    sums = "".join(f"{hashlib.sha256(path.read_bytes()).hexdigest()} {path.name}\n" for path in files)
    files[0].with_name("SHA256SUMS.txt").write_text(sums)
    handler = functools.partial(QuietHandler, directory=files[0].parent)
    with http.server.ThreadingHTTPServer(("127.0.0.1", 0), handler) as server:
        threading.Thread(target=server.serve_forever, daemon=True).start()
        yield f"http://127.0.0.1:{server.server_port}", files
        server.shutdown()


def test_a_download_checks_each_file_and_resumes(mirror, tmp_path, capsys, monkeypatch):
    monkeypatch.setenv("no_proxy", "127.0.0.1")
    url, files = mirror
    command = ["prepare", "eegmat", "--download", "--url", url, "--source", str(tmp_path)]
    sound = files[2].read_bytes()
    for damage, message in [
        (lambda: files[2].write_bytes(sound[:-1]), "checksum"),
        (files[2].unlink, "Cannot download"),
    ]:
        damage()
        assert main(command) == 2
        error = capsys.readouterr().err
        assert message in error
        assert "Subject01_1.edf" in error
        assert sorted(path.name for path in tmp_path.iterdir()) == ["Subject00_1.edf", "Subject00_2.edf"]
    files[2].write_bytes(sound)
    assert main(command) == 0
    assert "36 subjects, 72 trials" in capsys.readouterr().out
    assert all((tmp_path / path.name).read_bytes() == path.read_bytes() for path in files)


def test_a_licensed_corpus_is_not_downloaded(capsys):
    assert main(["prepare", "seed", "--download"]) == 2
    assert "Only eegmat" in capsys.readouterr().err


def test_datasets_lists_every_corpus_with_an_address(capsys):
    assert main(["datasets"]) == 0
    *corpora, last_paragraph = capsys.readouterr().out.split("\n\n")
    assert [paragraph.split(":")[0] for paragraph in corpora] == list(datasets_tfds.BUILDERS)
    assert all("https://" in paragraph for paragraph in corpora)
    assert last_paragraph.startswith("folder")
    reported = [paragraph.split(":")[0] for paragraph in corpora if "reported unreachable" in paragraph]
    assert reported == ["mahnob", "deap", "amigos"]


def test_simulate_then_inspect(tmp_path, capsys):
    assert main(["simulate", "seed", str(tmp_path), "--sessions=1", "--trial-seconds=2"]) == 0
    assert main(["inspect", "seed", "--source", str(tmp_path), "--config.data.subjects=2"]) == 0
    text = " ".join(capsys.readouterr().out.split())
    for part in (
        "1 subjects, 15 trials",
        "62 channels at 200 Hz",
        "negative 5, neutral 5",
        "Fp1, Fpz",
        "Subject 2 has",
    ):
        assert part in text
    assert "are missing" not in text and "Subject 1 has" not in text  # Nobody asked for the others.
    assert main(["inspect", "seed", "--source", str(tmp_path)]) == 0
    assert "missing: 3" in " ".join(capsys.readouterr().out.split())


def test_a_truncated_file_is_named(tmp_path, capsys):
    victim = next(simulate("seed", tmp_path, subjects=1, sessions=1, trial_seconds=2).glob("Pre*/1_*.mat"))
    victim.write_bytes(victim.read_bytes()[:5000])
    assert main(["prepare", "seed", "--source", str(tmp_path)]) == 2
    assert victim.name in capsys.readouterr().err
