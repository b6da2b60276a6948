"""The command's flags and help. Nothing here imports a numerical library."""

from argparse import ArgumentParser, RawDescriptionHelpFormatter
from typing import Any

import mixjax

DEMO_REPORT = "mixjax-demo.html"
FAMILIES = (
    "binomial (the default), poisson (the default for counts without --trials), normal, gamma, beta-binomial, "
    "clumped-binomial, negative-binomial, negative-binomial-1, generalized-poisson, lognormal or beta"
)
CENSORED = 'true where the outcome is at least its value, as in "visits >= 10"; or left, right and none'
READING = {
    "encoding": "such as utf-8 or cp1252",
    "delimiter": "the character between cells",
    "decimal": "the decimal mark: . or ,",
    "thousands": "the mark between thousands",
    "sheet": "a workbook's sheet, by name or by position from 1",
    "skip_rows": "the number of lines above the header",
    "keep_levels": "spellings, such as NA, that are levels and not missing values",
}
EXAMPLES = {
    "demo": ["demo"],
    "fit": [
        'fit "t ~ x + I(x**2)" data.csv --family binomial --trials m --method mle --json',
        'fit "days ~ age + sex" stays.xlsx --family poisson --save stays.mixjax --report stays.html',
        'fit "y ~ x" data.csv --trials 20 --prior "x=Normal(0, 10)" --fixed kappa=1',
        'fit "days ~ age + (1 | hospital)" stays.csv --family poisson --truncated --components auto --method mle',
        'fit "visits ~ age" visits.csv --family poisson --zero-inflation "~ age" --method quasi --cluster family',
        'fit "cost ~ s(age)" costs.csv --family gamma --hurdle "~ age" --method mle',
    ],
    "select": [
        'select "visits ~ age + sex" visits.csv --save visits.mixjax --report visits.html',
        'select "dead ~ dose + (1 | litter)" litters.csv --trials n --json',
    ],
    "cross-validate": ["cross-validate visits.mixjax other.mixjax --folds 10"],
    "predict": ["predict stays.mixjax new.csv --output predictions.csv"],
    "probabilities": ["probabilities stays.mixjax new.csv --values 10,20 --upper-tail"],
    "ratios": ["ratios stays.mixjax --level 0.9"],
    "test-terms": ["test-terms stays.mixjax"],
    "marginal-means": ["marginal-means stays.mixjax sex --pairwise"],
    "marginal-effects": ["marginal-effects stays.mixjax"],
    "group-effects": ["group-effects stays.mixjax --output hospitals.csv"],
    "mean-draws": ["mean-draws stays.mixjax new.csv --output means.csv"],
    "prior-sensitivity": ["prior-sensitivity stays.mixjax"],
    "r2": ["r2 stays.mixjax"],
    "covariance": ["covariance stays.mixjax --csv"],
    "compare": ["compare stays.mixjax other.mixjax"],
    "report": ["report stays.mixjax --output stays.html"],
    "simulate": [
        """simulate stays.mixjax --truth '{"age": 0.01}' --replicates 400""",
        """simulate design.csv --trials 20 --truth '{"beta": [-0.5, 1], "pi": [0.3, 0.7], "kappa": 1.5}'""",
    ],
}
EXIT_CODES = "exit codes: 0 done, 2 bad input, 3 a fit did not converge, 130 interrupted"


def _help(description: str, examples: list[str]) -> dict[str, Any]:
    lines = "".join(f"  mixjax {example}\n" for example in examples)
    text = {"description": description, "epilog": f"examples:\n{lines}\n{EXIT_CODES}"}
    return text | {"formatter_class": RawDescriptionHelpFormatter, "allow_abbrev": False}


def _reading(parser: ArgumentParser) -> None:
    add = parser.add_argument_group("reading the table (each is detected if left out)").add_argument
    for name, text in READING.items():
        add(f"--{name.replace('_', '-')}", type=int if name == "skip_rows" else str, help=text)


def _writing(parser: ArgumentParser, **files: str) -> None:
    group = parser.add_argument_group("output")
    if "output" not in files:
        files["output"] = "write the table here, as CSV or JSON if the name ends that way"
        forms = group.add_mutually_exclusive_group()
        for form in ("csv", "json"):
            forms.add_argument(f"--{form}", dest="form", action="store_const", const=form, help=form.upper())
    for name, text in files.items():
        group.add_argument(f"--{name}", metavar="FILE", help=text)
    group.add_argument("--force", action="store_true", help="replace output files that exist")
    group.add_argument("--quiet", action="store_true", help="show no progress bar, and no notice of compiling")


def _rows(parser: ArgumentParser) -> None:
    add = parser.add_argument
    add("--trials", metavar="COLUMN", help="Binomial trials: a column, an expression or a number")
    add("--offset", metavar="COLUMN", help='a column or an expression, such as "log(exposure)"')


def _seed(parser: ArgumentParser) -> None:
    parser.add_argument("--seed", type=int, help="the same seed gives the same result (0)")


def _level(parser: ArgumentParser) -> None:
    parser.add_argument("--level", type=float, help="the intervals' level (0.95)")


def _saved_fit(parser: ArgumentParser) -> None:
    parser.add_argument("fit", help="a file from fit --save or select --save")


def _model(parser: ArgumentParser, methods: str) -> None:
    add = parser.add_argument
    add("--family", help=FAMILIES)
    add("--link", help="logit, probit, cloglog, log or identity")
    add("--method", help=methods)
    add("--prior", action="append", default=[], metavar="NAME=PRIOR", help='such as "beta=Normal(0, 10)"')
    add("--chains", type=int, help="the number of chains")
    add("--draws", type=int, help="draws for each chain")
    add("--warmup", type=int, help="warm-up draws for each chain")
    _rows(parser)
    _seed(parser)
    _reading(parser)


def _new_rows(parser: ArgumentParser) -> None:
    _saved_fit(parser)
    parser.add_argument("data", nargs="?", help="a table of new rows (by default, the fitted rows)")
    parser.add_argument("--effects", help="fitted (the default) uses a known group's own; average integrates them out")
    _rows(parser)
    _reading(parser)
    _writing(parser)


def _demo(parser: ArgumentParser) -> None:
    parser.add_argument(
        "--method", default="mle", help="mle (the default), quasi, or the slower nuts, importance or rwmh"
    )
    _writing(parser, output=f"the report ({DEMO_REPORT})")


def _fit(parser: ArgumentParser) -> None:
    add = parser.add_argument
    add("formula", help='such as "y ~ x + treatment + (1 | site)"')
    add("data", help="a CSV, TSV, Excel, Parquet, Stata or SAS file")
    add("--components", metavar="J", help="2 by default; 1 is the ordinary GLM; auto chooses")
    add("--weights", metavar="COLUMN", help="frequency weights")
    add("--cluster", metavar="COLUMN", help="cluster-robust errors, for mle and quasi")
    add("--censored", metavar="COLUMN", help=CENSORED)
    add("--sampling-weights", metavar="COLUMN", help="a survey's weights; --cluster names its sampling units")
    add("--strata", metavar="COLUMN", help="a survey's strata")
    add("--fixed", action="append", default=[], metavar="NAME=VALUE", help="such as kappa=1 or pi=0.3,0.7")
    add("--chain-method", help="parallel or vectorized; by default it suits the device")
    add("--target-accept", type=float, metavar="RATE", help="a higher rate, such as 0.99, answers NUTS's divergences")
    add("--prior-only", action="store_true", help="draw from the priors alone, to see what they imply")
    _model(parser, "nuts (the default), importance, mle, quasi, rwmh or gibbs")
    add = parser.add_argument_group("zeros and dispersion").add_argument
    add("--zero-inflation", metavar="FORMULA", help='the chance of an extra zero, such as "~ 1" or "~ x"')
    add("--marginalized", action="store_true", help="with --zero-inflation, link the coefficients to the overall mean")
    add("--hurdle", metavar="FORMULA", help="the chance of a zero; the other counts are truncated")
    add("--truncated", action="store_true", help="zeros cannot be observed")
    add("--dispersion", metavar="FORMULA", help='the dispersion, such as "~ x"')
    _writing(parser, save="keep the fit, for the other commands", report="write an HTML report")


def _select(parser: ArgumentParser) -> None:
    add = parser.add_argument
    add("formula", help='such as "y ~ x + treatment + (1 | site)"')
    add("data", help="a CSV, TSV, Excel, Parquet, Stata or SAS file")
    add("--family", help="poisson for counts, binomial for successes, gamma, beta or normal; by default, from the data")
    add("--link", help="logit, probit, cloglog, log or identity")
    add("--weights", metavar="COLUMN", help="frequency weights")
    add("--cluster", metavar="COLUMN", help="cluster-robust errors")
    add("--censored", metavar="COLUMN", help=CENSORED)
    add("--truncated", action="store_true", help="zeros cannot be observed")
    _rows(parser)
    _reading(parser)
    _writing(parser, save="keep the selection, for the other commands", report="write an HTML report")


def _cross_validate(parser: ArgumentParser) -> None:
    add = parser.add_argument
    add("fits", nargs="+", metavar="fit", help="files from fit --save or select --save")
    add("--folds", type=int, help="how many (5)")
    add("--by", metavar="COLUMN", help="hold out this column's groups whole; the first model must use it")
    add("--forward", metavar="COLUMN", help="roll forward in this time column, fitting only to earlier rows")
    add("--pointwise", action="store_true", help="give each row's score in place of the totals")
    _seed(parser)
    _writing(parser)


def _predict(parser: ArgumentParser) -> None:
    _new_rows(parser)
    parser.add_argument("--part", help="outcome (the default), zero, count or dispersion")
    _level(parser)
    _seed(parser)


def _probabilities(parser: ArgumentParser) -> None:
    _new_rows(parser)
    parser.add_argument("--values", required=True, help="values of the outcome, such as 0,1,2")
    add = parser.add_mutually_exclusive_group().add_argument
    add("--cumulative", action="store_true", help="give P(Y <= value)")
    add("--upper-tail", action="store_true", help="give P(Y > value)")


def _mean_draws(parser: ArgumentParser) -> None:
    _new_rows(parser)
    parser.add_argument("--draws", type=int, help="how many (all of a posterior's, or 4000)")
    _seed(parser)


def _of_saved_fit(parser: ArgumentParser) -> None:
    _saved_fit(parser)
    _writing(parser)


def _from_covariance(parser: ArgumentParser) -> None:
    _saved_fit(parser)
    parser.add_argument("--covariance", help="model (the fit's own, the default), sandwich or hessian")
    _writing(parser)


def _with_intervals(parser: ArgumentParser) -> None:
    _from_covariance(parser)
    _level(parser)


def _marginal_means(parser: ArgumentParser) -> None:
    _with_intervals(parser)
    parser.add_argument("variable", help="the factor's column")
    parser.add_argument("--pairwise", action="store_true", help="compare each pair of levels, by Tukey's method")
    parser.add_argument("--by", action="append", metavar="COLUMN", help="work within each level of this variable")
    parser.add_argument("--at", metavar="JSON", help='values for variables, such as {"age": [40, 60], "years": 1}')
    parser.add_argument("--contrast", help="compare pairs as a ratio or a difference")


def _group_effects(parser: ArgumentParser) -> None:
    _saved_fit(parser)
    _level(parser)
    _writing(parser)


def _compare(parser: ArgumentParser) -> None:
    parser.add_argument("fits", nargs="+", metavar="fit", help="files from fit --save")
    parser.add_argument("--leave-out", help="what LOO leaves out: row (the default) or group")
    _writing(parser)


def _report(parser: ArgumentParser) -> None:
    _saved_fit(parser)
    text = "compare with these, or with none, in place of simpler models"
    parser.add_argument("--compare", nargs="*", metavar="FIT", help=text)
    _writing(parser, output="the report (by default, the fit's name with .html)")


def _simulate(parser: ArgumentParser) -> None:
    add = parser.add_argument
    add("data", metavar="design", help="a file from fit --save, or a table of numeric covariates")
    drawn = "posterior or prior draws a truth for each replicate from a saved fit"
    add("--truth", metavar="JSON", help=f"the values that make the data, beside a saved fit's estimates; {drawn}")
    add("--grid", metavar="JSON", help="""scenarios to cross, such as '{"kappa": [0.5, 2]}'""")
    add("--no-intercept", action="store_true", help="add no column of ones before a table's covariates")
    add("--copies", type=int, help="make the design this many times as large, with new groups in each copy (1)")
    add("--replicates", type=int, help="data sets for each scenario (1000)")
    add("--fit-family", help="the family to fit, if not the one that makes the data")
    add("--fit-components", type=int, metavar="J", help="the components to fit, if not those of the truth")
    add("--covariance", help="model (the default), sandwich or hessian, as for a summary")
    add("--batch-size", type=int, help="replicates in one task, and in one file of the checkpoint")
    add("--checkpoint", metavar="FOLDER", help="keep finished batches here, and resume from them")
    _model(parser, "mle, quasi, nuts, importance or rwmh")
    _level(parser)
    _writing(
        parser,
        estimates="every replicate's estimates, as CSV or JSON",
        plot="a PNG, SVG or PDF",
        ranks="the same, of the drawn truths' ranks",
    )


# Each command's purpose, and what adds its flags.
COMMANDS = {
    "demo": ("fit real counts of doctor visits, compare the usual models, and write a report", _demo),
    "fit": ("fit a regression to a table", _fit),
    "select": ("fit the distributions that could suit a table, and average them", _select),
    "predict": ("predict from a saved fit", _predict),
    "probabilities": ("give each row's chance of some values, or of a tail", _probabilities),
    "ratios": ("give the odds, rate or risk ratios", _with_intervals),
    "test-terms": ("test each term of the formulas", _from_covariance),
    "marginal-means": ("give the mean at each level of a factor, or compare the levels", _marginal_means),
    "marginal-effects": ("give each variable's average effect on the mean", _with_intervals),
    "group-effects": ("give each group's effects", _group_effects),
    "mean-draws": ("give draws of each row's mean, a column for each row", _mean_draws),
    "prior-sensitivity": ("say how much each parameter depends on the priors", _of_saved_fit),
    "r2": ("give the marginal and conditional R2, and the intraclass correlation", _of_saved_fit),
    "covariance": ("give the covariance of the estimates", _from_covariance),
    "compare": ("rank saved fits of the same rows", _compare),
    "cross-validate": ("refit saved models, and score them on held-out rows", _cross_validate),
    "report": ("write an HTML report of a saved fit", _report),
    "simulate": ("fit many simulated data sets, and measure bias, coverage and power", _simulate),
}


def build_parser() -> ArgumentParser:
    """The parser. A flag that is left out is None, so that the library's own default applies."""
    firsts = [EXAMPLES[name][0] for name in ("demo", "fit", "select", "predict", "compare", "report", "simulate")]
    parser = ArgumentParser("mixjax", **_help("Mixture Link regression for overdispersed data.", firsts))
    parser.add_argument("--version", action="version", version=f"mixjax {mixjax.__version__}")
    commands = parser.add_subparsers(dest="command", required=True, title="commands", metavar="COMMAND")
    for name, (purpose, add_flags) in COMMANDS.items():
        add_flags(commands.add_parser(name, help=purpose, **_help(purpose, EXAMPLES[name])))
    return parser
