import zipfile

import pytest

from eegjax.cli import main

TRUTH = "id,label\n1000000001,0\n1000000002,1\n1000000003,1\n"


def score(tmp_path, answers, truth=TRUTH, challenge="eremus_identity", name="answers.csv"):
    (tmp_path / name).write_text(answers)
    (tmp_path / "truth.csv").write_text(truth)
    return main(["score", challenge, str(tmp_path / name), "--truth", str(tmp_path / "truth.csv")])


def test_rows_are_matched_by_id(tmp_path, capsys):
    assert score(tmp_path, "Prediction;ID\n0;1000000003,0\n1;1000000002\n0;1000000001\n") == 0
    assert capsys.readouterr().out == "balanced accuracy: 0.7500\n"


@pytest.mark.parametrize(
    ("rows", "message"),
    [
        ("1000000001,0\n1000000002,1\n", "have no prediction: 1000000003."),
        ("1000000001,0\n1000000002,1\n1000000003,1\n1000000002,1\n", "Duplicate ids in the predictions: 1000000002."),
        ("1000000001,0\n1000000002,1\n1000000003,1\n1E+09,1\n", "truth.csv lacks: 1E+09."),
        ("1000000001,0\n1000000002,26\n1000000003,1\n", "row 3"),
        ("1000000001,0\n1000000002,\n1000000003,1\n", "from 0 to 25"),
    ],
)
def test_a_wrong_row_is_named(rows, message, tmp_path, capsys):
    assert score(tmp_path, f"id,prediction\n{rows}") == 2
    assert message in capsys.readouterr().err


def test_emotion_needs_to_know_the_two_sets(tmp_path, capsys):
    assert score(tmp_path, TRUTH.replace("label", "prediction"), challenge="eremus_emotion") == 2
    assert "two test sets" in capsys.readouterr().err
    truth = "id,label,subset\n1,0,test_trial\n2,0,test_subjcet\n"
    assert score(tmp_path, "id,prediction\n1,0\n2,0\n", truth, "eremus_emotion") == 2
    assert "row 3: the subset is 'test_subjcet'" in capsys.readouterr().err


def test_smile_takes_stress_levels_as_the_truth(tmp_path, capsys):
    assert score(tmp_path, "1\r\n1.0\r\n0\r\n\r\n", "id,label\n3,0\n2,0\n1,5\n", "smile", "answer.txt") == 0
    assert capsys.readouterr().out == "accuracy: 0.6667\nF1: 0.6667\n"


def test_smile_refuses_a_folder_in_the_zip(tmp_path, capsys):
    with zipfile.ZipFile(tmp_path / "answer.zip", "w") as archive:
        archive.writestr("answer/answer.txt", "1\n")
    (tmp_path / "truth.csv").write_text("id,label\n1,1\n")
    assert main(["score", "smile", str(tmp_path / "answer.zip"), "--truth", str(tmp_path / "truth.csv")]) == 2
    assert "in no folder" in capsys.readouterr().err
