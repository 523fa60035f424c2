"""Tables with named columns read the same however they were saved, or say why not."""

import io
import zipfile

import numpy as np
import openpyxl
import pytest

from eegjax.errors import UserError
from eegjax.readers.tables import read_table

CLEAN = "file,subject,onset\na.edf,José,0.5\nb.edf,007,\nc.edf,NA,1250.125\n"
EUROPEAN = CLEAN.replace(",", ";").replace("0.5", "0,5").replace("0.125", "0,125")


@pytest.fixture
def read(tmp_path):
    def read(content, **options):
        path = tmp_path / "trials.csv"
        path.write_bytes(content.encode() if isinstance(content, str) else content)
        return read_table(path, required=["file", "subject"], **options)

    return read


def workbook(*sheets, edit=lambda xml: xml):
    book = openpyxl.Workbook()
    for rows in sheets:
        sheet = book.create_sheet()
        for row in rows:
            sheet.append(row)
    book.save(saved := io.BytesIO())
    edited = io.BytesIO()
    with zipfile.ZipFile(saved) as source, zipfile.ZipFile(edited, "w", zipfile.ZIP_DEFLATED) as target:
        for name in source.namelist():
            target.writestr(name, edit(source.read(name)) if name.endswith("sheet2.xml") else source.read(name))
    return edited.getvalue()


SHEET = [["file", "subject", "onset"], ["a.edf", "José", 0.5], ["b.edf", "007"], ["c.edf", "NA", 1250.125]]
FORMS = {
    **{name: CLEAN.encode(name) for name in ("utf-8", "utf-8-sig", "utf-16", "utf-16-be", "utf-32")},
    **{name: CLEAN.encode(name) for name in ("cp1252", "cp850", "mac_roman")},
    "decomposed": CLEAN.replace("é", "e\u0301"),
    "semicolons": EUROPEAN,
    "thousands": EUROPEAN.replace("1250", "1.250"),
    "tabs": EUROPEAN.replace(";", "\t"),
    "declared": "sep=;\r\n" + EUROPEAN,
    "case": CLEAN.replace("file,subject", "FILE,Subject"),
    "spaces": CLEAN.replace(",", " ,\xa0"),
    "empty rows": CLEAN.replace("\n", "\n,,\n\n"),
    "trailing": CLEAN.replace("\n", ",\n"),
    "title": '"Each file and subject\n\n' + CLEAN,
    "fenced": f"```csv\n{CLEAN}```\n",
    "cr": CLEAN.replace("\n", "\r"),
    "index": "".join(f"{index},{line}\n" for index, line in zip(["", 0, 1, 2], CLEAN.split(), strict=True)),
    "xlsx": workbook([["Notes"]], [["Title"], [], *SHEET]),
    "xlsx of a wrong size": workbook(SHEET, edit=lambda xml: xml.replace(b"A1:C4", b"A1:XFD1048576")),
}


@pytest.mark.parametrize("form", FORMS)
def test_every_form_gives_the_same_table(read, form):
    table = read(FORMS[form])
    assert list(table.frame) == ["file", "subject", "onset"]
    assert table.frame["file"].tolist() == ["a.edf", "b.edf", "c.edf"]
    assert table.frame["subject"].tolist() == ["José", "007", "NA"]
    np.testing.assert_array_equal(table.numbers("onset"), [0.5, np.nan, 1250.125])


def test_rows_are_numbered_as_in_an_editor(read):
    table = read('sep=,\nTitle\nfile,subject\n\na,"two\nlines"\nb,2\n')
    assert table.frame.index.tolist() == [5, 7]
    assert str(table.error(7, "no such file.")) == f"{table.path}, row 7: no such file."


def test_stored_numbers_are_exact_beside_decimal_commas(read):
    rows = [["Title"], SHEET[0], ["a", 6, 1.234], ["b", 7, "0,5"]]
    table = read(workbook(rows, edit=lambda xml: xml.replace(b"<v>6</v>", b"<v>6.0</v>")))
    assert table.frame["subject"].to_dict() == {3: "6", 4: "7"}
    assert table.numbers("onset").tolist() == [1.234, 0.5]


def test_an_unclear_code_page_must_be_named(read):
    content = "file,subject\na,Иван\n".encode("cp1251")
    with pytest.raises(UserError, match=r"trials.csv, row 2: .*'Иван' \(cp1251\).*data.encoding"):
        read(content)
    with pytest.raises(UserError, match=r"unknown data\.encoding"):
        read(content, encoding="russian")
    assert read(content, encoding="cp1251").frame["subject"].tolist() == ["Иван"]


@pytest.mark.parametrize(
    ("separator", "cells", "expected"),
    [(";", ["1,234", "2"], [1.234, 2]), (";", ["1.234", "0.5"], [1.234, 0.5]), (",", ["1.234", "2"], [1.234, 2])],
)
def test_the_file_settles_what_a_mark_means(read, separator, cells, expected):
    lines = [SHEET[0], *(["a", "1", cell] for cell in cells)]
    assert read("\n".join(map(separator.join, lines))).numbers("onset").tolist() == expected


@pytest.mark.parametrize("value", ["1.234", "soon", "nan", "1e999", "1_0", "1,2,3"])
def test_a_bad_or_ambiguous_number_is_located(read, value):
    with pytest.raises(UserError, match=f"trials.csv, row 3: column 'onset' holds '{value}'"):
        read(f"file;subject;onset\na;1;0,5\nb;2;{value}\n").numbers("onset")


FAULTS = {
    "is empty": b"",
    "binary": bytes(range(256)),
    "row 1: the header has no rows": "file,subject\n",
    "row 2: the header has no column 'subject'": "Title\nfile,person\na,1\n",
    "row 1: columns 2 and 3 are both named": "file,subject,Subject\na,1,2\n",
    "row 2: the value '5' is in column 4": "file,subject,onset\na,1,0,5\n",
    "row 2: a quotation mark": 'file,subject\na,"1\nb,2\n',
    "row 3: the file ends in the middle": "file,subject,onset\na,1,2\nb,1",
    "row 4: the text starts as utf-16": CLEAN.encode("utf-16")[:-1],
    "not a readable xlsx": workbook(SHEET)[:-100],
    "Hide all but one": workbook(SHEET, SHEET),
    "row 2: the formula in B2": workbook([SHEET[0], ["a", "=1+1"]]),
    "claims over": workbook(SHEET, edit=lambda xml: xml.replace(b'<row r="4"', b'<row r="4000000000"')),
    "bytes when unpacked": workbook(SHEET, edit=lambda xml: xml + b" " * 2**26),
}


@pytest.mark.parametrize("message", FAULTS)
def test_a_faulty_file_is_refused(read, message):
    with pytest.raises(UserError, match=f"trials.csv.*{message}"):
        read(FAULTS[message])


@pytest.mark.parametrize(
    "page",
    ["cp932", "gbk", "cp950", "cp949", "cp1251", "cp866", "koi8-r", "cp1253", "cp1255", "cp874", "cp1250", "cp1257"],
)
def test_a_code_page_never_garbles_a_name(read, page):
    generator = np.random.default_rng(0)
    blocks = [
        (0xC0, 0x17F),
        (0x3B1, 0x3C9),
        (0x430, 0x44F),
        (0x5D0, 0x5EA),
        (0xE01, 0xE2E),
        (0x3041, 0x30F3),
        (0x4E00, 0x9FA0),
        (0xAC00, 0xD7A3),
    ]
    letters = [
        chr(code)
        for low, high in blocks
        for code in range(low, high)
        if chr(code).encode(page, "ignore") and not chr(code).isupper()
    ]
    for _ in range(60):
        name = "".join(generator.choice(letters, generator.integers(2, 5)))
        if name.encode(page).decode(page) != name:
            continue
        content = f"file,subject\na,{name}\n".encode(page)
        if content.decode("utf-8", "ignore").encode() == content:  # By chance it is valid UTF-8, which always wins.
            continue
        try:
            assert read(content).frame["subject"].item() == name
        except UserError as error:
            assert "data.encoding" in str(error)
