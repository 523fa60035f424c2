"""What every reader returns, a `Recording`, and its parts: the clock, markers, channel names and cached samples."""
