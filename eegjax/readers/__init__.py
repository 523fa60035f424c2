"""The user's own recordings, listed in a manifest or laid out as BIDS."""

from eegjax.readers.opening import open_folder, open_recording

__all__ = ["open_folder", "open_recording"]
