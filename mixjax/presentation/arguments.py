"""The command's flags and help. Nothing here imports a numerical library."""

from argparse import ArgumentParser, RawDescriptionHelpFormatter
from typing import Any

import mixjax

DEMO_REPORT = "mixjax-demo.html"
FAMILIES = "binomial (the default), poisson, normal, beta-binomial, clumped-binomial or negative-binomial"
READING = {
    "encoding": "such as utf-8 or cp1252",
    "delimiter": "the character between cells",
    "decimal": "the decimal mark: . or ,",
    "thousands": "the mark between thousands",
    "sheet": "a workbook's sheet, by name or by position from 1",
    "skip_rows": "the number of lines above the header",
}
EXAMPLES = {
    "demo": ["demo"],
    "fit": [
        'fit "t ~ x + I(x**2)" data.csv --family binomial --trials m --method mle --json',
        'fit "days ~ age + sex" stays.xlsx --family poisson --save stays.mixjax --report stays.html',
        'fit "y ~ x" data.csv --trials 20 --prior "x=Normal(0, 10)" --fixed kappa=1',
    ],
    "predict": ["predict stays.mixjax new.csv --output predictions.csv"],
    "compare": ["compare stays.mixjax other.mixjax"],
    "report": ["report stays.mixjax --output stays.html"],
    "simulate": ["""simulate design.csv --trials 20 --truth '{"beta": [-0.5, 1], "pi": [0.3, 0.7], "kappa": 1.5}'"""],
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


def _rows(parser: ArgumentParser) -> None:
    add = parser.add_argument
    add("--trials", metavar="COLUMN", help="Binomial trials: a column, an expression or a number")
    add("--offset", metavar="COLUMN", help='a column or an expression, such as "log(exposure)"')
    add("--seed", type=int, help="the same seed gives the same result (0)")


def _model(parser: ArgumentParser, methods: str) -> None:
    add = parser.add_argument
    add("--family", help=FAMILIES)
    add("--link", help="logit, probit, cloglog, log or identity")
    add("--method", help=methods)
    add("--prior", action="append", default=[], metavar="NAME=PRIOR", help='such as "beta=Normal(0, 10)"')
    add("--chains", type=int, help="the number of chains")
    add("--draws", type=int, help="draws for each chain")
    add("--warmup", type=int, help="warm-up draws for each chain")
    add("--quiet", action="store_true", help="show no progress bar")
    _rows(parser)
    _reading(parser)


def build_parser() -> ArgumentParser:
    """The parser. A flag that is left out is None, so that the library's own default applies."""
    firsts = [examples[0] for examples in EXAMPLES.values()]
    parser = ArgumentParser("mixjax", **_help("Mixture Link regression for overdispersed data.", firsts))
    parser.add_argument("--version", action="version", version=f"mixjax {mixjax.__version__}")
    commands = parser.add_subparsers(dest="command", required=True, title="commands")

    def command(name: str, text: str) -> ArgumentParser:
        return commands.add_parser(name, help=text, **_help(text, EXAMPLES[name]))

    demo = command("demo", "fit the paper's Arizona hospital data, and write a report")
    demo.add_argument("--method", default="mle", help="mle (the default), or the slower nuts, rwmh or gibbs")
    _writing(demo, output=f"the report ({DEMO_REPORT})")

    fit = command("fit", "fit a regression to a table")
    add = fit.add_argument
    add("formula", help='such as "y ~ x + group"')
    add("data", help="a CSV, TSV, Excel, Parquet, Stata or SAS file")
    add("--components", metavar="J", help="2 by default; 1 is the ordinary GLM; auto chooses")
    add("--weights", metavar="COLUMN", help="frequency weights")
    add("--fixed", action="append", default=[], metavar="NAME=VALUE", help="such as kappa=1 or pi=0.3,0.7")
    _model(fit, "nuts (the default), mle, rwmh or gibbs")
    _writing(fit, save="keep the fit, for predict, compare and report", report="write an HTML report")

    predict = command("predict", "predict from a saved fit")
    predict.add_argument("fit", help="a file from fit --save")
    predict.add_argument("data", nargs="?", help="a table of new rows (by default, the fitted rows)")
    _rows(predict)
    _reading(predict)
    _writing(predict)

    compare = command("compare", "rank saved fits of the same rows")
    compare.add_argument("fits", nargs="+", metavar="fit", help="files from fit --save")
    _writing(compare)

    report = command("report", "write an HTML report of a saved fit")
    report.add_argument("fit", help="a file from fit --save")
    report.add_argument(
        "--compare",
        nargs="*",
        metavar="FIT",
        help="compare with these, or with none, in place of simpler models",
    )
    _writing(report, output="the report (by default, the fit's name with .html)")

    simulate = command("simulate", "fit many simulated data sets, and measure bias and coverage")
    add = simulate.add_argument
    add("data", metavar="design", help="a table of numeric covariates")
    add("--truth", required=True, metavar="JSON", help="the values that make the data")
    add("--grid", metavar="JSON", help="""scenarios to cross, such as '{"kappa": [0.5, 2]}'""")
    add("--no-intercept", action="store_true", help="add no column of ones before the covariates")
    add("--replicates", type=int, help="data sets for each scenario (1000)")
    add("--fit-family", help="the family to fit, if not the one that makes the data")
    add("--fit-components", type=int, metavar="J", help="the components to fit, if not those of the truth")
    add("--batch-size", type=int, help="replicates to fit at once")
    add("--checkpoint", metavar="FOLDER", help="keep finished batches here, and resume from them")
    _model(simulate, "mle (the default) or nuts")
    _writing(simulate, estimates="every replicate's estimates, as CSV or JSON", plot="a PNG, SVG or PDF")
    for each in (predict, simulate):
        each.add_argument("--level", type=float, help="the intervals' level (0.95)")
    return parser
