"""`mixjax.select` against glmmTMB and gamlss on held-out rows of public data.

python -m experiments.prediction.trial FOLDER [--half development]

A run resumes from the files in FOLDER, which hold each side's held-out scores.
"""

import argparse
import subprocess
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
from scipy.special import logsumexp, softmax

import mixjax
from experiments.pages import publish
from experiments.prediction.trial_data import AMOUNTS, CONFIRMATION, DEVELOPMENT, FOLDS, Case, table
from mixjax.selection.choosing import AIC_SCALE

PEERS = Path(__file__).with_name("trial_peers.R")
HALVES = {"confirmation": CONFIRMATION, "development": DEVELOPMENT, "amounts": AMOUNTS}
MARGIN = 2.0
# A peer's generalized Poisson can give a held-out count no probability. Its score is raised to this, to stay finite.
LEAST_PEER_SCORE = -25.0
LEVELS = (0.95, 0.99)
# The model that is usually fitted is the first of these that suits the outcome and converged.
USUAL = ("nbinom2 plain", "betabinomial plain", "Gamma plain", "poisson plain", "binomial plain")
RIVALS = {"average": "the peers' average", "pick": "the peers' pick", "usual": "the usual model"}


def peers(case: Case, folder: Path) -> pd.DataFrame:
    """Each row's held-out score under the peers' pick by AIC, their average with `select`'s weights, and USUAL."""
    if not (path := folder / f"{case.name}-{case.outcome}-peers.csv").exists():
        table(case).to_csv(rows := folder / f"{case.name}.csv", index=False)
        kind = "successes" if case.trials else "truncated" if case.truncated else "amount" if case.kept else "count"
        subprocess.run(["Rscript", PEERS, rows, case.terms, kind, path], check=True)
    parts = []
    for _, fold in pd.read_csv(path).query("status == 'converged'").groupby("fold"):
        scores = fold.pivot(index="row", columns="candidate", values="log_p").fillna(-np.inf)
        aics = fold.groupby("candidate").aic.first()[scores.columns]
        average = logsumexp(scores, 1, softmax(-aics.to_numpy() / AIC_SCALE))
        usual = next(filter(scores.__contains__, USUAL), aics.idxmin())
        parts.append(pd.DataFrame({"pick": scores[aics.idxmin()], "average": average, "usual": scores[usual]}))
    return pd.concat(parts).sort_index().clip(lower=LEAST_PEER_SCORE)


def _held_out(case: Case, train: pd.DataFrame, test: pd.DataFrame) -> pd.DataFrame:
    """Each row's score, and the probability of an outcome up to its own."""
    options = {"trials": "m" if case.trials else None, "offset": "log_exposure", "truncated": case.truncated}
    chosen = mixjax.select(f"y ~ {case.terms}", train, "gamma" if case.kept else None, progress=False, **options)  # type: ignore[arg-type]
    scores = chosen.log_score(test)
    winner = chosen.fits[chosen.table.index[0]].log_score(test)
    if case.kept:
        return pd.DataFrame({"score": scores, "winner": winner})
    up_to = pd.concat(chosen.probabilities([y], rows, cumulative=True)[y] for y, rows in test.groupby("y"))
    return pd.DataFrame({"score": scores, "up_to": up_to, "winner": winner})


def ours(case: Case, folder: Path) -> pd.DataFrame:
    if not (path := folder / f"{case.name}-{case.outcome}-select.csv").exists():
        data = table(case)
        folds = [_held_out(case, data[data.fold != k], data[data.fold == k]) for k in range(FOLDS)]
        pd.concat(folds).sort_index().to_csv(path)
    return pd.read_csv(path, index_col=0).assign(winner=lambda rows: rows.winner.clip(lower=LEAST_PEER_SCORE))


def _share_above(rows: pd.DataFrame, level: float) -> str:
    """The share above the quantile, with an outcome whose step straddles the level counted in part."""
    parts = ((rows.up_to - level) / np.exp(rows.score)).clip(0, 1)
    error = np.sqrt(level * (1 - level) / len(rows))
    return f"{parts.mean():.2%} ± {2 * error:.2%}"


def _summary(sets: dict[Case, pd.DataFrame]) -> dict[str, str]:
    totals = pd.DataFrame([rows.sum() for rows in sets.values()])
    rows = pd.concat(sets.values())
    found = {}
    for name, rival in RIVALS.items():
        gains = totals.score - totals[name]
        wins, losses = (gains > MARGIN).sum(), (gains < -MARGIN).sum()
        found[f"Against {rival}: wins, ties, losses"] = f"{wins}, {len(sets) - wins - losses}, {losses}"
        found[f"Gain over {rival}: median set, worst set"] = f"{gains.median():+.1f}, {gains.min():+.1f}"
    found["Gain over mixjax's own best candidate: median set"] = f"{(totals.score - totals.winner).median():+.1f}"
    if "up_to" in rows:
        found["Least log probability of a row"] = f"{rows.score.min():.1f}"
        found |= {f"Rows above the {level:.0%} quantile": _share_above(rows, level) for level in LEVELS}
    return found


def _row(case: Case, rows: pd.DataFrame) -> dict[str, Any]:
    over_pick = rows.score - rows.pick
    return {
        "data": f"{case.package}, {case.name}" + " (proportions)" * bool(case.trials),
        "rows": f"{len(rows):,}",
        "log score": f"{rows.score.sum():,.1f}",
        "gain over their pick": f"{over_pick.sum():+.1f}",
        "its standard error": f"{over_pick.std() * len(rows) ** 0.5:.1f}",
        "gain over their average": f"{(rows.score - rows.average).sum():+.1f}",
        "gain over the usual model": f"{(rows.score - rows.usual).sum():+.1f}",
    }


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("folder", type=Path)
    parser.add_argument("--half", choices=HALVES)
    options = parser.parse_args()
    options.folder.mkdir(exist_ok=True)
    summaries: dict[str, dict[str, str]] = {}
    for half in [options.half] if options.half else HALVES:
        sets = {case: ours(case, options.folder).join(peers(case, options.folder)) for case in HALVES[half]}
        publish(half, [_row(case, rows) for case, rows in sets.items()])
        summaries[f"{half}: {len(sets)} sets"] = _summary(sets)
    if not options.half:
        measures = pd.DataFrame(summaries).fillna("").rename_axis("measure")
        publish("summary", measures.reset_index().to_dict("records"))


if __name__ == "__main__":
    main()
