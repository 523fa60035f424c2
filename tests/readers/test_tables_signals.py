"""Signal tables give the same samples however they were saved, or say why not."""

import numpy as np
import pandas as pd
import pytest

from eegjax.errors import UserError
from eegjax.readers.tables import read_signal_table, signals

CLEAN = "time,Fp1,Cz\n10:00,1.5,-2\n10:01,850.125,3e2\n10:02,-0.25,4.5\n"
EXPECTED = {"time": ["10:00", "10:01", "10:02"], "Fp1": [1.5, 850.125, -0.25], "Cz": [-2, 300, 4.5]}
EUROPEAN = CLEAN.replace(",", ";").replace(".", ",")
LONG = "Fp1;Cz\n" + "0,5;2\n" * 300


@pytest.fixture
def read(tmp_path):
    def read(content):
        path = tmp_path / "signal.csv"
        path.write_bytes(content.encode() if isinstance(content, str) else content)
        table = read_signal_table(path)
        for error in table.faults.values():
            raise error
        return pd.DataFrame(table.columns)

    return read


FORMS = {
    **{name: CLEAN.encode(name) for name in ("utf-8", "utf-8-sig", "utf-16")},
    "semicolons": EUROPEAN,
    "tabs": EUROPEAN.replace(";", "\t"),
    "declared": "sep=;\n" + EUROPEAN,
    "aligned": "  " + EUROPEAN.replace(";", "   ").replace("\n", " \n "),
    "spaces": CLEAN.replace(",", " , "),
    "non-breaking spaces": CLEAN.replace(",", "\xa0,"),
    "quoted": "".join(f'"{line}"\n'.replace(";", '","') for line in EUROPEAN.split()),
    "empty rows": CLEAN.replace("\n", "\n,,\n\n"),
    "trailing": CLEAN.replace("\n", ",\n"),
    "late trailing": CLEAN.replace("4.5", "4.5,,,"),
    "title": "Recorded Monday, room 2\nRate,250,\n\n" + CLEAN,
    "units": CLEAN.replace("Cz\n", "Cz\n,µV,µV\n").encode("cp1252"),
    "some units": CLEAN.replace("Cz\n", "Cz\n-,-,[uV]\n"),
    "numpy header": "# " + CLEAN,
    "cr": CLEAN.replace("\n", "\r"),
    "index": pd.DataFrame(EXPECTED).to_csv(),
    "index saved twice": pd.DataFrame(EXPECTED).reset_index(names="Unnamed: 0").to_csv(),
    "R": "time\tFp1\tCz\n" + pd.DataFrame(EXPECTED, index=[1, 2, 3]).to_csv(sep="\t", header=False),
}


@pytest.mark.parametrize("form", FORMS)
def test_every_form_gives_the_same_samples(read, form):
    pd.testing.assert_frame_equal(read(FORMS[form]), pd.DataFrame(EXPECTED))


@pytest.mark.parametrize(
    ("content", "expected"),
    [
        ("1,2\n3,4\n", {0: [1, 3], 1: [2, 4]}),
        ("Title\n1,5;2\n3;4\n", {0: [1.5, 3], 1: [2, 4]}),
        ("Cz\n1.5\n2\n", {"Cz": [1.5, 2]}),
        ("sep=;\nCz\n1,5\n2,5\n", {"Cz": [1.5, 2.5]}),
        (",0,1\n0,5,6\n1,7,8\n", {"0": [5, 7], "1": [6, 8]}),
        ("0,1\n5.5,6.5\n7.5,8.5\n", {"0": [5.5, 7.5], "1": [6.5, 8.5]}),
        ("Cz,mark\n1,\n2,NA\n3,True\n", {"Cz": [1, 2, 3], "mark": ["", "NA", "True"]}),
    ],
)
def test_headers_and_text_columns(read, content, expected):
    frame = read(content)
    assert frame.to_dict("list") == expected
    assert frame.dtypes.iloc[0] == np.float64


FAULTS = {
    "no rows of numbers": "Fp1,Cz\n",
    "binary": np.arange(100.0).tobytes(),
    "two columns for 'Cz'": "Cz,Cz\n1,2\n",
    "row 1: this is either a title": "Cz\n1,5\n2,5\n",
    "row 2: the value '5' is in column 4": "Fp1,Cz\n1,5,2,5\n3,5,4,5\n",
    "row 2: column 'Cz' holds 'lost'": "Fp1,Cz\n1,lost\n2,3\n4,5\n",
    "row 2: column 'Fp1' holds 'NA'": "Fp1,Cz\nNA,NA\n2,3\n4,5\n",
    "row 2: column 'Cz' is empty": "Fp1,Cz\n1\n2,3\n4,5\n",
    "row 1: column 1 holds 'lost'": "1,lost\n2,3\n4,5\n",
    "row 303: column 'Cz' holds 'lost'": LONG + "\n1;lost\n1;2\n",
    "row 302: column 'Cz' holds 'inf'": LONG + "1;inf\n",
    "row 302: column 'Fp1' holds '1.234', which is ambiguous": LONG + "1.234;2\n",
    "row 302: column 'Fp1' is empty": LONG + ";2\n1;2\n",
    "row 302: the value '3' is in column 3": LONG + "1;2;3\n",
    "row 302: a quotation mark": LONG + '1;"2\n1;2\n',
}


@pytest.mark.parametrize("message", FAULTS)
def test_a_faulty_file_is_refused(read, message):
    with pytest.raises(UserError, match=f"signal.csv.*{message}"):
        read(FAULTS[message])


@pytest.mark.parametrize("form", FORMS)
def test_parsing_in_parts_changes_nothing(read, form, monkeypatch):
    monkeypatch.setattr(signals, "_CHUNK_CHARACTERS", 10)
    pd.testing.assert_frame_equal(read(FORMS[form]), pd.DataFrame(EXPECTED))
    with pytest.raises(UserError, match="row 23: column 'Cz' holds 'lost'"):
        read("Fp1;Cz\n" + "0,5;2\n" * 20 + "\n1;lost\n1;2\n")
