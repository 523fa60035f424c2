import edfio
import numpy as np
import pytest

from datasets_tfds import CorpusError, edf


@pytest.fixture(params=["edf", "bdf"])
def path(request, tmp_path):
    file, signal = (edfio.Edf, edfio.EdfSignal) if request.param == "edf" else (edfio.Bdf, edfio.BdfSignal)
    path = tmp_path / f"ramp.{request.param}"
    file([signal(np.arange(30.0), 10, label="Cz", physical_dimension="uV")]).write(path)
    return path


def with_count(data, count):
    return data[:236] + str(count).ljust(8).encode() + data[244:]


def test_unknown_record_count_is_legal(path):
    path.write_bytes(with_count(path.read_bytes(), -1))
    np.testing.assert_allclose(edf.read_microvolts(path, ["Cz"])[0], [np.arange(30)], atol=1e-3)


@pytest.mark.parametrize(("count", "cut"), [(3, 1), (-1, 1), (4, 0), (0, 0), (-2, 0)])
def test_size_must_fit_the_header(path, count, cut):
    path.write_bytes(with_count(path.read_bytes(), count)[: -cut or None])
    with pytest.raises(CorpusError, match=r"ramp.*header promises"):
        edf.check_size(path)


def test_one_format_under_the_name_of_the_other_is_refused(path):
    with pytest.raises(CorpusError, match="is named as"):
        edf.check_size(path.rename(path.with_suffix(".bdf" if path.suffix == ".edf" else ".edf")))


def test_bytes_after_the_last_record_are_ignored(path):
    path.write_bytes(path.read_bytes() + b"\n")
    np.testing.assert_allclose(edf.read_microvolts(path, ["Cz"])[0], [np.arange(30)], atol=1e-3)


def test_a_count_that_a_nul_cuts_short_is_refused(path):
    content = bytearray(path.read_bytes())
    assert content[472:474] == b"10"  # The samples per record.
    content[473] = 0
    path.write_bytes(content)
    with pytest.raises(CorpusError, match="not a complete, readable"):
        edf.check_size(path)
