"""Adding up the TPU compiler's estimates in a compiled program's text."""

import collections
import math
import re
from collections.abc import Iterator
from typing import NamedTuple

# A v5e. A float32 product takes six passes of bfloat16.
CYCLES_PER_MS, BYTES_PER_MS, FLOPS_PER_MS = 1.5e6, 819e6, 197e9 / 6

_INSTRUCTION = re.compile(r"\s*(?:ROOT )?%([\w.\-]+) = (.*?) ([a-z][\w\-]*)\((.*)")
_ARRAY = re.compile(r"\b(pred|[a-z]+\d+)\[([\d,]*)\](?:\{([\d,]*)(?::T\(([\d,]+)\))?)?")
# These name memory and move none. What an asynchronous operation moves is counted where it starts.
_NO_WORK = ("parameter", "constant", "tuple", "get-tuple-element", "bitcast", "opt-barrier", "partition-id")
_NO_WORK_CALLS = ("AllocateBuffer", "ConcatBitcast")
_PARTIAL_READS = ("slice", "dynamic-slice", "gather")


class Instruction(NamedTuple):
    name: str
    shape: str
    opcode: str
    rest: str


class Cost(NamedTuple):
    """An operation's time in one step. It is `bounded` from its bytes and arithmetic if it has no estimate."""

    ms: float
    bounded: bool
    description: str


def step_costs(text: str, steps: int) -> list[Cost]:
    """Returns the costs of one step, dearest first.

    A loop counts by its trips. That over steps has no fixed number, and what lies outside it is shared among `steps`.
    """
    computations, name = collections.defaultdict(list), ""
    for line in text.splitlines():
        if start := re.match(r"(ENTRY )?%([\w.\-]+) \(.*\{$", line):
            name = "ENTRY" if start[1] else start[2]
        elif match := _INSTRUCTION.match(line):
            computations[name].append(Instruction(*match.groups()))

    def walk(name: str, times: float) -> Iterator[Cost]:
        shapes = {instruction.name: instruction.shape for instruction in computations[name]}
        for instruction in computations[name]:
            called = re.findall(
                r"(?:body|condition|to_apply|true_computation|false_computation)=%([\w.\-]+)", instruction.rest
            )
            if instruction.opcode == "while":
                condition = computations[re.search(r"condition=%([\w.\-]+)", instruction.rest)[1]]
                trips = _trips(instruction, condition)
                if trips is None and name != "ENTRY":
                    raise ValueError(f"Cannot tell the trips of the inner loop {instruction.name}.")
                for part in called:
                    yield from walk(part, times * (steps if trips is None else trips))
            elif instruction.opcode in ("call", "conditional"):
                for part in called + re.findall(
                    r"%([\w.\-]+)", "".join(re.findall(r"branch_computations=\{.*?\}", instruction.rest))
                ):
                    yield from walk(part, times)
            elif (cost := _cost(instruction, shapes)) is not None:
                yield cost._replace(ms=cost.ms * times)

    return sorted(walk("ENTRY", 1 / steps), reverse=True)


def padded_bytes(shape: str) -> int:
    """Returns the size of an array or a tuple of arrays, with each filled up to whole tiles."""
    total = 0
    for kind, sizes, order, tile in _ARRAY.findall(shape):
        dimensions = [int(size) for size in sizes.split(",") if size]
        minor_first = [int(axis) for axis in order.split(",") if axis]
        for axis, side in zip(minor_first, reversed([int(side) for side in tile.split(",") if side]), strict=False):
            dimensions[axis] += -dimensions[axis] % side
        total += math.prod(dimensions) * (1 if kind == "pred" else int(re.sub(r"\D", "", kind)) // 8)
    return total


def _trips(loop: Instruction, condition: list[Instruction]) -> int | None:
    if known := re.search(r'"known_trip_count":\{"n":"(\d+)"', loop.rest):
        return int(known[1])
    limits = [
        int(instruction.rest.partition(")")[0])
        for instruction in condition
        if instruction.opcode == "constant" and instruction.shape.startswith("s32[]")
    ]
    return max(limits) if limits and condition[-1].opcode == "compare" and max(limits) > 1 else None


def _cost(instruction: Instruction, shapes: dict[str, str]) -> Cost | None:
    source = re.search(r'op_name="([^"]*)"', instruction.rest)
    description = (
        f"{instruction.opcode} {re.sub(r'{.*?}', '', instruction.shape)[:70]} {source[1][-70:] if source else ''}"
    )
    if cycles := re.search(r'"estimated_cycles":"(\d+)"', instruction.rest):
        return Cost(int(cycles[1]) / CYCLES_PER_MS, False, description)
    if (
        instruction.opcode in _NO_WORK
        or instruction.opcode.endswith("-done")
        or any(f'"{call}"' in instruction.rest for call in _NO_WORK_CALLS)
    ):
        return None
    operands = [
        padded_bytes(shapes.get(name, "")) for name in re.findall(r"%([\w.\-]+)", instruction.rest.partition(")")[0])
    ]
    if instruction.opcode == "slice-start":  # Its shape lists its operand first.
        moved = padded_bytes(instruction.shape) - sum(operands)
    elif instruction.opcode == "copy-start":  # Between the main memory and the one on the chip.
        moved = sum(operands)
    elif instruction.opcode in _PARTIAL_READS or description.endswith("/gather"):
        moved = 2 * padded_bytes(instruction.shape)
    elif instruction.opcode == "dynamic-update-slice":
        moved = 2 * operands[1]
    else:
        moved = sum(operands) + padded_bytes(instruction.shape)
    flops = sum(map(int, re.findall(r'"flops":"?(\d+)', instruction.rest)))
    return Cost(max(moved / BYTES_PER_MS, flops / FLOPS_PER_MS), True, description)
