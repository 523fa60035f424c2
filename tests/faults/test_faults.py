import json
import random
import resource
import signal
import socket
import sys
import time

import pandas as pd
import pytest

pytestmark = pytest.mark.skipif(sys.platform != "linux", reason="Signals and limits are set as on Linux.")


def assert_equal_to_rounding(workdir, expected):
    pd.testing.assert_frame_equal(pd.read_csv(workdir / "predictions.csv"), pd.read_csv(expected), rtol=0, atol=1e-4)


def test_kills_ctrl_c_and_a_full_disk_change_no_byte(runs, undisturbed, tmp_path):
    moments = random.Random(0)

    process = runs.start(tmp_path)
    runs.wait_for(process, tmp_path)
    runs.wait_for(process, tmp_path, "*tmp*")  # Inside a save.
    process.kill()
    runs.end(process, -signal.SIGKILL)

    for sent, status in [(signal.SIGINT, 130), (signal.SIGKILL, -signal.SIGKILL)]:
        process = runs.start(tmp_path)
        runs.wait_for(process, tmp_path)
        time.sleep(moments.uniform(0, 0.2))
        process.send_signal(sent)
        output = runs.end(process, status)
        assert "Going on from the checkpoints" in output
        assert "Traceback" not in output

    process = runs.start(tmp_path)
    runs.wait_for(process, tmp_path)
    resource.prlimit(process.pid, resource.RLIMIT_FSIZE, (500, 500))  # Writes now fail, as on a full disk.
    output = runs.end(process, 2)
    assert "make room" in output
    assert "Traceback" not in output

    runs.end(runs.start(tmp_path))
    assert (tmp_path / "predictions.csv").read_bytes() == undisturbed.read_bytes()
    assert [path.name.split("-")[0] for path in (tmp_path / "checkpoints").iterdir()] == ["finished"] * 2


def test_a_run_moves_from_eight_devices_to_one(runs, undisturbed, tmp_path):
    process = runs.start(tmp_path, devices=8)  # Each of the three members has its batches split over two.
    for _ in range(3):
        runs.wait_for(process, tmp_path)
    process.kill()
    runs.end(process, -signal.SIGKILL)
    assert "Going on" in runs.end(runs.start(tmp_path, devices=1))
    assert json.loads((tmp_path / "results.json").read_text())["device"]["count"] == 1
    assert_equal_to_rounding(tmp_path, undisturbed)


def test_two_runs_share_a_new_cache_but_not_a_work_directory(runs, undisturbed, tmp_path):
    cache = {"TFDS_DATA_DIR": str(tmp_path / "cache")}
    first, second = (runs.start(tmp_path / "run", **cache) for _ in range(2))
    outputs = [process.communicate(timeout=300)[0] for process in (first, second)]
    assert {first.returncode, second.returncode} == {0, 2}, outputs
    assert "Another run is using" in "".join(outputs)
    assert (tmp_path / "run/predictions.csv").read_bytes() == undisturbed.read_bytes()


def test_two_hosts_survive_the_death_of_one(runs, undisturbed, tmp_path):
    def start_job():
        with socket.create_server(("127.0.0.1", 0)) as probe:
            address = f"127.0.0.1:{probe.getsockname()[1]}"
        flags = (f"--coordinator={address}", "--num-hosts=2")
        return [runs.start(tmp_path, *flags, f"--host-id={host}", devices=1) for host in range(2)]

    first, second = start_job()
    runs.wait_for(first, tmp_path)
    time.sleep(random.Random(1).uniform(0, 0.3))
    second.kill()
    runs.end(first, None)

    outputs = [runs.end(process) for process in start_job()]
    said = [("Going on" in output, "commonest class" in output) for output in outputs]
    assert said == [(True, True), (False, False)]
    assert json.loads((tmp_path / "results.json").read_text())["device"]["count"] == 2
    assert_equal_to_rounding(tmp_path, undisturbed)
