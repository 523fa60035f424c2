"""Compiles the trainer's epoch for a TPU v5e that is not there, and prints the compiler's estimate. Nothing is run.

make tpu-setup
python benchmarks/tpu.py --model eegnet --shape seed [--json]
"""

import argparse
import json
import os
import shutil
import subprocess
import sys
import time
from pathlib import Path

ROOT = Path(__file__).resolve().parents[1]
sys.path[:0] = [str(ROOT), str(ROOT / ".libtpu")]

FORMS = {"default": None, "plain": False, "cpu": True}


def cut_off_from_the_network() -> None:
    """Without the first variable libtpu asks a cloud's metadata server. Where Linux allows, it gets no network."""
    os.environ.update(TPU_SKIP_MDS_QUERY="1", JAX_PLATFORMS="cpu", TPU_WORKER_HOSTNAMES="localhost")
    os.environ.update(TPU_ACCELERATOR_TYPE="v5litepod-4", TPU_LOG_DIR="disabled", ALLOW_MULTIPLE_LIBTPU_LOAD="1")
    if os.environ.get("EEGJAX_NO_NETWORK") or not shutil.which("unshare"):
        return
    for flags in ("-n", "-rn"):
        if not subprocess.run(["unshare", flags, "true"], capture_output=True, check=False).returncode:
            os.execvpe("unshare", ["unshare", flags, *sys.orig_argv], os.environ | {"EEGJAX_NO_NETWORK": "1"})


def main() -> None:
    from benchmarks.shapes import STUDIES

    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--model", required=True, help="one of ours, or package.module:Class")
    parser.add_argument("--shape", required=True, choices=STUDIES)
    parser.add_argument(
        "--members", type=int, default=15, help="default: 15; 0 for the corpus's whole cross-validation"
    )
    parser.add_argument("--form", choices=FORMS, default="default", help="of the layers; default: what a TPU gets")
    parser.add_argument("--precision", default="float32", choices=("float32", "bfloat16"))
    parser.add_argument("--chips", type=int, default=1, choices=(1, 4))
    parser.add_argument("--width", type=int, help="default: the planner's choice")
    parser.add_argument("--parallel", default="shard_map", choices=("shard_map", "pmap"))
    parser.add_argument("--top", type=int, default=10, help="the number of operations to list")
    parser.add_argument("--text", type=Path, help="also write the compiled program to this file")
    parser.add_argument(
        "--at-most", type=float, metavar="MS", help="fail unless the estimate is above 0 and at most this"
    )
    parser.add_argument("--json", action="store_true", help="print one JSON object")
    arguments = parser.parse_args()
    if not (ROOT / ".libtpu/libtpu").is_dir():
        parser.error("libtpu is missing. Run `make tpu-setup`.")
    cut_off_from_the_network()

    from jax.experimental import topologies

    from benchmarks.cohorts import lower_epoch, prepare_cohort
    from benchmarks.hlo import step_costs
    from eegjax.methods.devices import Placement
    from eegjax.methods.network.memory import member_bytes, planned_bytes

    devices = topologies.get_topology_desc("v5e:2x2", "tpu").devices[: arguments.chips]
    placement = Placement(arguments.width, 0.8 * 16, arguments.parallel, devices)
    options = {"fast": FORMS[arguments.form], "precision": arguments.precision}
    network, feed = prepare_cohort(arguments.model, arguments.shape, arguments.members, placement, **options)
    layout, started = feed.layout, time.process_time()
    compiled = lower_epoch(network, feed).compile()
    seconds, memory, steps = (
        time.process_time() - started,
        compiled.memory_analysis(),
        feed.count_steps(feed.members[0], "train"),
    )
    if arguments.text:
        arguments.text.write_text(compiled.as_text())
    costs = step_costs(compiled.as_text(), feed.chunk_steps or steps)
    whole = memory.temp_size_in_bytes + memory.argument_size_in_bytes + memory.output_size_in_bytes
    found = {
        "estimated_ms": sum(cost.ms for cost in costs) / layout.width,
        "bounded_ms": sum(cost.ms for cost in costs if cost.bounded) / layout.width,
        "compile_seconds": seconds,
        "temp_mb": memory.temp_size_in_bytes / layout.width / 1e6,
        "compiled_gb": (whole + memory.generated_code_size_in_bytes - memory.alias_size_in_bytes) / 1e9,
        "planned_gb": planned_bytes(feed, member_bytes(feed, network.module, network.fast_layers)) / 1e9,
        "width": layout.width,
        "splits": layout.splits,
        "streamed": layout.streamed,
        "steps": steps,
    }
    if (
        arguments.at_most
        and not 0 < found["estimated_ms"] - found["bounded_ms"] <= found["estimated_ms"] <= arguments.at_most
    ):
        sys.exit(f"The estimate is not within {arguments.at_most} ms: {found}")
    if arguments.json:
        print(json.dumps(found))
        return
    print(
        "The compiler's estimate: {estimated_ms:.3f} ms per member and step, of which {bounded_ms:.3f} are bounds for "
        "operations without one.\n{width} members a chip, {steps} steps an epoch. "
        "Temporaries: {temp_mb:.0f} MB a member. In all {compiled_gb:.2f} GB a chip, and {planned_gb:.2f} planned.\n"
        "Compiling took {compile_seconds:.0f} s of CPU. The costliest operations:".format(**found)
    )
    for cost in costs[: arguments.top]:
        print(f"  {cost.ms / layout.width:.3f}{'*' if cost.bounded else ' '} {cost.description}")


if __name__ == "__main__":
    main()
