"""The TPU benchmark's reading of a compiled program, on a small one that is worked out by hand."""

import pytest

from benchmarks.hlo import padded_bytes, step_costs

PROGRAM = """
%inner (p: f32[8,128]) -> f32[8,128] {
  %p = f32[8,128]{1,0:T(8,128)} parameter(0)
  ROOT %f = f32[8,128]{1,0:T(8,128)} fusion(%p), kind=kLoop, backend_config={"estimated_cycles":"1500"}
}
%counted (p: s32[]) -> pred[] {
  %limit = s32[]{:T(128)} constant(60)
  ROOT %lt = pred[]{:T(512)} compare(%p, %limit), direction=LT, backend_config={"estimated_cycles":"0"}
}
%step (p: f32[8,128]) -> f32[8,128] {
  %big = f32[1000,819]{1,0} parameter(0)
  %loop = f32[8,128]{1,0} while(%p), condition=%counted, body=%inner
  ROOT %kernel = f32[1000,819]{1,0} custom-call(%big), custom_call_target="tpu_custom_call"
}
%open (p: s32[]) -> pred[] {
  ROOT %any = pred[]{:T(512)} fusion(%p), backend_config={"estimated_cycles":"0"}
}
ENTRY %main (p: f32[8,128]) -> f32[8,128] {
  %once = f32[8,128]{1,0} copy(%p), backend_config={"estimated_cycles":"30000"}
  ROOT %steps = f32[8,128]{1,0} while(%once), condition=%open, body=%step
}
"""


def test_loops_count_by_their_trips_and_a_custom_call_by_its_bytes():
    costs = [(cost.ms, cost.bounded) for cost in step_costs(PROGRAM, steps=10) if cost.ms]
    assert costs == [(pytest.approx(0.06), False), (pytest.approx(0.008), True), (pytest.approx(0.002), False)]


def test_arrays_are_padded_to_tiles():
    assert (
        padded_bytes("(f32[3,62,130]{2,1,0:T(8,128)}, bf16[5,2]{0,1:T(8,128)(2,1)})") == 3 * 64 * 256 * 4 + 8 * 128 * 2
    )
