"""Learning curves as TensorBoard event files, without TensorFlow."""

import re
import time
from collections.abc import Mapping
from pathlib import Path

import numpy as np

from eegjax.data.cache import digest


class EventFiles:
    """Writes each cohort member's learning curves as a TensorBoard run of its own.

    Resumed training starts a new event file, which supersedes the one before.
    """

    def __init__(self, folder: Path, *, prefix: str = "") -> None:
        self._folder, self._prefix, self._file = folder, prefix, f"events.out.tfevents.{time.time_ns()}.eegjax"
        self._written: dict[str, int] = {}

    def extend(self, member: str, history: Mapping[str, np.ndarray]) -> None:
        """Appends the epochs of a member's history that have not been written yet."""
        epochs, first = len(history.get("train_loss", ())), self._written.get(member, 0)
        if epochs <= first:
            return
        from tensorboardX.proto.event_pb2 import Event, SessionLog
        from tensorboardX.proto.summary_pb2 import Summary
        from tensorboardX.record_writer import masked_crc32c

        now = time.time()
        start = [
            Event(wall_time=now, file_version="brain.Event:2"),
            Event(wall_time=now, session_log=SessionLog(status="START")),
        ]
        events = [] if first else start
        for epoch in range(first, epochs):
            values = [
                Summary.Value(tag=self._prefix + tag, simple_value=curve[epoch]) for tag, curve in history.items()
            ]
            events.append(Event(wall_time=now, step=epoch + 1, summary=Summary(value=values)))
        # A member's name comes from the data, so it is made safe for a path. The digest keeps similar names apart.
        path = self._folder / f"{re.sub(r'[^A-Za-z0-9=+-]+', '_', member)[:100]}-{digest(member)[:4]}" / self._file
        path.parent.mkdir(parents=True, exist_ok=True)
        with path.open("ab") as file:  # tensorboardX's own writers cannot append, and keep a thread for each run.
            for event in events:
                data = event.SerializeToString()
                for part in (len(data).to_bytes(8, "little"), data):
                    file.write(part + masked_crc32c(part).to_bytes(4, "little"))
        self._written[member] = epochs
