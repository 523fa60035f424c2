import pytest

from eegjax.readers import open_folder


@pytest.fixture
def listed(tmp_path):
    """Opens the lines of a manifest in the test's folder."""

    def listed(*lines, **options):
        (tmp_path / "trials.csv").write_text("\n".join(lines), encoding="utf-8")
        return open_folder(tmp_path / "trials.csv", **options)

    return listed
