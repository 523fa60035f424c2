"""Starts JAX's distributed runtime for a job on several hosts, and exits at once if the job fails."""

import argparse
import contextlib
import os
import sys
import time
import traceback
from collections.abc import Iterator

from eegjax.errors import UserError

_HEARTBEAT_SECONDS = 30


def add_host_arguments(parser: argparse.ArgumentParser) -> None:
    """Adds the flags of a job on several hosts."""
    group = parser.add_argument_group("several hosts, each running the same command")
    group.add_argument("--distributed", action="store_true", help="find the other hosts, on a TPU pod or under Slurm")
    group.add_argument("--coordinator", metavar="HOST:PORT", help="elsewhere: an address of host 0")
    group.add_argument("--num-hosts", type=int, metavar="N", help="with --coordinator")
    group.add_argument("--host-id", type=int, metavar="I", help="with --coordinator: from 0 to N - 1")


@contextlib.contextmanager
def joined_hosts(arguments: argparse.Namespace) -> Iterator[bool]:
    """Joins the other hosts if the flags ask for it, and yields whether this is the first."""
    address, count, index = arguments.coordinator, arguments.num_hosts, arguments.host_id
    if not arguments.distributed and (address, count, index) == (None, None, None):
        yield True
        return
    if (address, count, index) != (None, None, None) and (None in (address, count, index) or not 0 <= index < count):
        raise UserError("Give --coordinator HOST:PORT, --num-hosts N and --host-id from 0 to N - 1 together.")

    import jax
    from jax.experimental import multihost_utils

    local = address is not None and address.startswith(("localhost:", "127."))
    try:
        jax.distributed.initialize(
            address,
            count,
            index,
            coordinator_bind_address=address if local else None,
            heartbeat_timeout_seconds=_HEARTBEAT_SECONDS,
        )
    except ValueError as error:
        raise UserError(f"Found no cluster to join: {error} Give --coordinator, --num-hosts and --host-id.") from error
    try:
        # Connections are made at the first exchange, and time out if one host is still preparing data by then.
        multihost_utils.sync_global_devices("started")
        yield jax.process_index() == 0
    except BaseException as error:
        # An ordinary exit would wait for the other hosts, which are themselves waiting for this one.
        if isinstance(error, UserError):
            print(f"Error: {error}", file=sys.stderr, flush=True)
            time.sleep(1)  # So that the others can finish receiving the same error.
            os._exit(2)
        traceback.print_exception(error, limit=0)
        print(
            "This host or another has stopped. Start the job again to go on from its checkpoints.",
            file=sys.stderr,
            flush=True,
        )
        os._exit(130 if isinstance(error, KeyboardInterrupt) else 1)
