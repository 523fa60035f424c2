import contextlib
import functools
import hashlib
import http.server
import socket
import threading

import pytest

import datasets_tfds
from eegjax.cli import main
from eegjax.simulation import simulate


class QuietHandler(http.server.SimpleHTTPRequestHandler):
    def log_message(self, *args):
        pass


@contextlib.contextmanager
def serving(folder):
    """Yields the address of a folder that is served on loopback, with its checksums."""
    sums = (f"{hashlib.sha256(path.read_bytes()).hexdigest()} {path.name}\n" for path in folder.glob("*.edf"))
    (folder / "SHA256SUMS.txt").write_text("".join(sums))
    with http.server.ThreadingHTTPServer(("127.0.0.1", 0), functools.partial(QuietHandler, directory=folder)) as server:
        threading.Thread(target=server.serve_forever, daemon=True).start()
        try:
            yield f"http://127.0.0.1:{server.server_port}"
        finally:
            server.shutdown()


@pytest.fixture(autouse=True)
def without_a_proxy(monkeypatch):
    monkeypatch.setenv("no_proxy", "127.0.0.1")


@pytest.fixture(scope="module")
def mirror(tmp_path_factory):
    folder = simulate("eegmat", tmp_path_factory.mktemp("mirror"), subjects=36, trial_seconds=2)
    with serving(folder) as url:
        yield url, sorted(folder.glob("*.edf"))


def test_a_download_checks_each_file_and_resumes(mirror, tmp_path, capsys):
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


def test_one_command_goes_from_the_download_to_a_report(shared, write_report, tmp_path, monkeypatch, capsys):
    monkeypatch.setattr("eegjax.experiment.run.report_run", write_report)
    monkeypatch.setenv("TFDS_DATA_DIR", str(tmp_path / "cache"))
    monkeypatch.chdir(tmp_path)
    served = simulate("eegmat", "served", subjects=36, trial_seconds=2)
    for path in (shared / "data/eegmat").glob("Subject0[0-4]_?.edf"):  # The others are downloaded, but not studied.
        (served / path.name).write_bytes(path.read_bytes())
    command = ["train", "--config=eegmat_loso", "--download", "--config.data.subjects=0,1,2,3,4"]
    with serving(served) as url:
        assert main([*command, f"--url={url}"]) == 0
    (report,) = tmp_path.glob("runs/*/report.html")
    assert "5 people" in report.read_text() and "SIMULATED" not in report.read_text()
    assert len(list(tmp_path.glob("cache/downloads/manual/eegmat/*.edf"))) == 72
    assert main([*command, f"--url={url}"]) == 0  # It needs the server no more.
    assert "nothing is trained" in capsys.readouterr().err


def test_an_unreachable_server_is_reported_without_retrying(tmp_path, capsys, caplog):
    with socket.socket() as deaf:  # Bound, but not listening.
        deaf.bind(("127.0.0.1", 0))
        url = f"http://127.0.0.1:{deaf.getsockname()[1]}"
        assert main(["prepare", "eegmat", "--download", "--url", url, "--source", str(tmp_path / "new")]) == 2
    assert f"Cannot reach {url}" in capsys.readouterr().err
    assert "Retrying" not in caplog.text and not (tmp_path / "new").exists()


@pytest.mark.parametrize(
    ("command", "cause"),
    [
        ("prepare seed --download", "Only eegmat"),
        ("train --config seed_loto --download", "Only eegmat"),
        ("train --config eegmat_loso --url mirror", "Add --download"),
        ("train --config eegmat_loso --download --url mirror --config.simulation.enabled=True", "simulates its data"),
    ],
)
def test_a_download_that_cannot_be_meant_is_refused(command, cause, capsys):
    assert main(command.split()) == 2
    assert cause in capsys.readouterr().err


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
