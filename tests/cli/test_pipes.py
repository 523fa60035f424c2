import os
import subprocess
import sys

import numpy as np

COMMAND = [sys.executable, "-m", "eegjax"]


def test_a_reader_that_stops_early_causes_no_traceback():
    read, write = os.pipe()
    os.close(read)
    ended = subprocess.run([*COMMAND, "datasets"], stdout=write, stderr=subprocess.PIPE, text=True, check=False)
    os.close(write)
    assert ended.returncode and "Error" not in ended.stderr


def test_names_outside_the_code_page_are_escaped(tmp_path):
    for name in "ab":
        np.save(tmp_path / f"{name}.npy", np.random.default_rng(ord(name)).normal(0, 20, (2, 1280)))
    (tmp_path / "trials.csv").write_text("file,subject,label,sfreq\na.npy,1,安静,128\nb.npy,1,task,128\n", "utf-8")
    ended = subprocess.run(
        [*COMMAND, "inspect", "folder", "--source", tmp_path],
        env=os.environ | {"PYTHONIOENCODING": "cp1252"},
        capture_output=True,
        check=False,
    )
    assert ended.returncode == 0, ended.stderr
    assert rb"\u5b89\u9759" in ended.stdout
