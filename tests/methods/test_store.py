import asyncio
import gc
import logging

import pytest
from orbax.checkpoint.type_handlers import NumpyHandler

from eegjax.methods.store import _orbax


def test_writes_that_fail_after_the_first_print_no_traceback(caplog, monkeypatch):
    async def other_work():
        raise ValueError("not a write")

    async def abandon_both():
        await asyncio.wait(
            [asyncio.create_task(write) for write in (NumpyHandler().serialize(None, None), other_work())]
        )

    monkeypatch.setattr(logging.getLogger("asyncio"), "filters", [])
    with pytest.raises(OSError, match="full"), _orbax():
        raise OSError("full")
    asyncio.run(abandon_both())
    gc.collect()
    assert [str(record.exc_info[1]) for record in caplog.records if record.name == "asyncio"] == ["not a write"]
