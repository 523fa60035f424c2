"""Paired comparisons of scores on the same trials."""

import math
from collections.abc import Sequence

import numpy as np
import pandas as pd

from eegjax.evaluation.statistics import Evidence, unit_name


def compare_pairs(names: Sequence[str], evidence: Sequence[Evidence], pairs: Sequence[tuple[int, int]]) -> pd.DataFrame:
    """Returns a row for each pair of indices: the difference, its 95% interval and t-test, and Holm's correction."""
    design, rows = evidence[0].design, []
    count, most = evidence[0].count(design.unit), 1 - evidence[0].target.lowest
    for first, second in pairs:
        one, other = evidence[first], evidence[second]
        difference, deviations = one.score - other.score, one.deviations - other.deviations
        uncertainty = one.uncertainty(deviations)
        sd = count * math.sqrt(np.square(np.bincount(design.groups[design.unit], deviations)).sum() / max(count - 1, 1))
        rows.append(
            {
                "first": names[first],
                "second": names[second],
                "first_score": one.score,
                "second_score": other.score,
                "difference": difference,
                "low": max(difference - uncertainty.margin(), -most),
                "high": min(difference + uncertainty.margin(), most),
                "effect_size": difference / sd if sd > 1e-12 else np.nan,
                "p_value": uncertainty.p_value(difference),
            }
        )
    table = pd.DataFrame(rows)
    holm = (table["p_value"].sort_values() * np.arange(len(table), 0, -1)).cummax().clip(upper=1)
    return table.assign(p_holm=holm, unit=unit_name(design), units=count, too_few_units=math.isinf(uncertainty.error))
