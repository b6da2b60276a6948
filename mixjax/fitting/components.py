"""The choice that components="auto" makes."""

import time
from collections.abc import Callable
from dataclasses import replace

from mixjax.analysis.comparison.ranking import criteria_table, simplest_supported
from mixjax.analysis.record import Record
from mixjax.families.family import Family
from mixjax.runtime import controls
from mixjax.runtime.progress import notify, stage

# The search stops once this many successively larger models have failed to improve on the chosen one.
PATIENCE = 2
# One more component brings up to this many more parameters.
PARAMETERS_ADDED = 2


def choose_components(fit_with: Callable[[int], Record], family: Family, first: int = 1) -> Record:
    """Fit J = first, first + 1, ... until more stop helping. Return the simplest supported fit, with the table."""
    fits: dict[int, Record] = {}
    start = time.monotonic()
    for count in range(first, int(min(family.max_components, family.identified_to)) + 1):
        if time.monotonic() - start > 2 * controls.current().progress_delay:
            notify(f"choosing the number of components: fitting J = {count}")
        with stage(f"J = {count}"):
            fits[count] = fit_with(count)
        table = criteria_table(fits)
        chosen = simplest_supported(table)
        if count - chosen >= PATIENCE or fits[count].n_obs <= table.parameters[count] + PARAMETERS_ADDED:
            break
    record = fits[chosen]
    unneeded = ["family", "components", "method"] + ([] if record.design.grouping_factors else ["scores"])
    table = table.drop(columns=unneeded).rename_axis("components").dropna(axis=1, how="all")
    return replace(record, selection=table.assign(chosen=table.index == chosen))
