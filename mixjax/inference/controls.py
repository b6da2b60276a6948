"""How much work a fit may do before it reports that it has not converged."""

from dataclasses import dataclass


@dataclass(frozen=True)
class Controls:
    max_evaluations: int = 1000  # in one ascent
    exploring_evaluations: int = 150  # in an ascent that only has to tell the modes apart
    max_refinements: int = 6  # ascents from the best start, each scaled by the curvature at the last one's end
    max_restart_rounds: int = 8
    max_sweeps: int = 200  # of expectation propagation
    max_passes: int = 20_000  # over the rows, to integrate out group effects, in all the ascents of a fit
    compiles_ascents: bool = True  # a small mixture's, which repays its compiling only over many starts


CONTROLS = Controls()
