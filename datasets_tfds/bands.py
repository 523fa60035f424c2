"""The five frequency bands, and the names of channels that hold an electrode's differential entropy in one of them."""

from collections.abc import Sequence

# In Hz; each includes its lower edge only.
BANDS = {"delta": (1, 4), "theta": (4, 8), "alpha": (8, 14), "beta": (14, 31), "gamma": (31, 45)}
DE_LDS = "de_lds"  # The variant of a corpus that reads its own files of such features.

_PREFIX = "de_"


def entropy_names(electrodes: Sequence[str]) -> tuple[str, ...]:
    """Returns names such as "de_Fp1_delta": all bands of one electrode, and then those of the next."""
    return tuple(f"{_PREFIX}{electrode}_{band}" for electrode in electrodes for band in BANDS)


def electrodes_of(ch_names: Sequence[str]) -> tuple[str, ...]:
    """The inverse of `entropy_names`. It returns nothing for any other channels."""
    electrodes = tuple(name.removeprefix(_PREFIX).rpartition("_")[0] for name in ch_names[:: len(BANDS)])
    return electrodes if entropy_names(electrodes) == tuple(ch_names) else ()


def band_of(name: str) -> str:
    """Returns the band of one of `entropy_names`, or nothing for another name."""
    return band if name.startswith(_PREFIX) and (band := name.rpartition("_")[2]) in BANDS else ""
