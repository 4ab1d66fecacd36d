"""The commands' arguments and their help."""

import sys
from argparse import ArgumentParser, Namespace, RawDescriptionHelpFormatter
from collections.abc import Sequence

from .. import __version__
from . import inference_arguments

_EXAMPLES = """\
examples:
  netmev check model.toml
  netmev fit model.toml --out fit.json --report fit.html
  netmev predict fit.json next_year.csv --shares
  netmev elasticities fit.json --column cost --of train

a model file, with paths relative to itself:
  [data]
  layout = "long"    # or "wide", "tables", "shares", "routes", "paths"
  file = "trips.csv"
  situation = "trip"
  alternative = "mode"
  chosen = "chosen"

  [model]
  utility = "b_cost * cost + b_time * time"
  parameters = ["b_cost", "b_time"]

exit codes:
  0 done, 1 failed, 2 bad input, 3 not converged, 130 interrupted, 141 closed pipe
"""
# What each command does, and the arguments of some examples.
_COMMANDS = {
    "fit": (
        "estimate a model and print its summary",
        "model.toml --out fit.json",
        "model.toml --out fit.json --report fit.html --std-errors robust",
        "model.toml --out fit.json --checkpoint fit.checkpoint",
    ),
    "predict": (
        "write probabilities, shares or link flows as a table",
        "fit.json --out probabilities.csv",
        "fit.json next_year.csv --shares",
        'fit.json --shares --assign "cost = 1.1 * cost" --without bus',
        "routes.json demand.csv",
    ),
    "elasticities": (
        "write elasticities of demand as a table",
        "fit.json --column cost --of train",
        "fit.json scenario.toml --column price --own --out own.csv",
    ),
    "distribution": (
        "write the mean and quantiles of expressions in the tastes as a table",
        'fit.json --expression "value of time = 60 * b_time / b_cost"',
        "fit.json next_year.csv -e b_time -e b_cost --quantiles 0.1,0.9",
    ),
    "calibrate": (
        "add constants that reproduce target shares",
        "fit.json --shares targets.csv --out calibrated.json",
    ),
    "diversion": (
        "write where the demand for some alternatives goes without them",
        "fit.json --of Cola --column price",
    ),
    "costs": (
        "write the marginal costs at which the present prices are best",
        "fit.json --price price --owner firm --out costs.csv",
    ),
    "prices": (
        "write the most profitable prices, for one seller or for competitors",
        'fit.json --price price --cost wholesale --upper "1.2 * price" --out prices.csv',
        'fit.json --price price --owner firm --new-owner "where(firm == 2, 1, firm)"',
    ),
    "assortment": (
        "write which products to keep, and what delisting each would lose",
        'fit.json --margin "price - wholesale" --size 40 --limit brand=5 --keep Cola',
    ),
    "flows": (
        "load trips onto roads, to equilibrium if the model file has [equilibrium]",
        "city.toml --out flows.csv --map flows.png",
        "city.toml --without 10,15 --out change.geojson --map change.png",
        'city.toml --assign "toll = 2" --on 10,15 --skims skims.omx --skim toll',
    ),
    **inference_arguments.COMMANDS,
    "check": ("validate and describe the data, network and model", "model.toml"),
}


def _fit(parser: ArgumentParser) -> None:
    add = parser.add_argument
    add("-o", "--out", metavar="FIT.json", help="save the fit, for the other commands")
    report = "write a .txt, .md, .tex, .csv or .html report; may be repeated"
    add("--report", action="append", default=[], metavar="FILE", help=report)
    add("--checkpoint", metavar="FILE", help="keep the best point here, and resume from it")
    add("--std-errors", choices=["hessian", "robust", "bhhh", "unadjusted"])
    leading = "with over 4,000 parameters, save only the summary's standard errors"
    add("--leading-errors", action="store_true", help=leading)
    add("--method", help="the estimator, instead of the model file's")
    add("--starts", type=int, metavar="N", help="how many starting points to follow")
    add("--max-iterations", type=int, metavar="N", help="instead of the model file's")
    add("-q", "--quiet", action="store_true", help="report no progress")


def _forecast(parser: ArgumentParser, out: str) -> None:
    add = parser.add_argument
    add("fit", metavar="FIT.json", help="from `netmev fit` or `netmev calibrate`")
    inputs = "a TOML file with a [data] table, or data files laid out as the fitted ones"
    add("inputs", nargs="*", metavar="DATA", help=f"{inputs}; by default the fitted data")
    add("--data", action="append", default=[], help="the same as DATA")
    add("-o", "--out", metavar="FILE", help=out)
    for name, value, text in [
        ("--read", "OPTION=VALUE", "how to read DATA, such as sheet=2030 or decimal=,"),
        ("--assign", "COLUMN=EXPR", "a scenario in which a column changes"),
        ("--without", "LABEL", "a scenario without this alternative or link"),
        ("--add", "NEW=LIKE", "a scenario with a new product, like a present one"),
        ("--set", "FILE", "a scenario with the columns of a table by product, or also by market"),
    ]:
        add(name, action="append", default=[], metavar=value, help=f"{text}; may be repeated")
    add("--where", metavar="EXPR", help="only the situations or markets in which this holds")


def _predict(parser: ArgumentParser) -> None:
    add = parser.add_mutually_exclusive_group().add_argument
    add("--top", type=int, metavar="N", help="only the N most likely in each situation")
    add("--shares", action="store_true", help="market shares instead")
    add("--logsums", action="store_true", help="each situation's logsum instead")
    add("--simulate", action="store_true", help="simulated choices instead")
    parser.add_argument("--seed", type=int, default=0, help="for --simulate")


def _elasticities(parser: ArgumentParser) -> None:
    add = parser.add_argument
    add("-c", "--column", action="append", help="what changes; several change in proportion")
    add("--of", action="append", metavar="LABEL", help="whose column changes; by default all")
    add("--demand", action="append", metavar="LABEL", help="whose demand responds")
    add("--own", action="store_true", help="each alternative's response to its own column")
    add("--by-situation", action="store_true", help="of each probability")
    add("--marginal", action="store_true", help="the change in share for each unit instead")


def _distribution(parser: ArgumentParser) -> None:
    add = parser.add_argument
    text = "in which a random parameter is each person's coefficient; may be repeated"
    add("-e", "--expression", action="append", required=True, metavar="[NAME=]EXPR", help=text)
    add("--quantiles", metavar="P,P,...", help="besides the median; by default 0.05,0.25,0.75,0.95")


def _calibrate(parser: ArgumentParser) -> None:
    add = parser.add_argument
    text = "a table of labels and their target `share`; repeat it, and --by, for several margins"
    add("--shares", action="append", metavar="FILE", help=text)
    add("--by", action="append", metavar="COLUMN", help="group the alternatives")
    add("--tolerance", type=float, default=1e-10, help="the largest relative error in a share")
    add("--solver", choices=["cholmod", "splu"])


def _retail(commands: dict[str, ArgumentParser]) -> None:
    for name in "costs", "prices":
        add = commands[name].add_argument
        text = "the price's column; for a wide table repeat it as LABEL=COLUMN"
        add("--price", action="append", required=True, metavar="COLUMN", help=text)
        add("--owner", metavar="EXPR", help="who owns each product; by default one seller")
        add("--intervals", action="store_true", help="add standard errors and 95%% intervals")
    add = commands["prices"].add_argument
    add("--cost", metavar="EXPR", help="by default what the present prices and --owner imply")
    add("--new-owner", metavar="EXPR", help="the owners after a merger")
    add("--lower", metavar="EXPR", help="the least price")
    add("--upper", metavar="EXPR", help="the greatest price")
    add("--plot", metavar="FILE", help="draw profit against price: .png, .svg or .pdf")
    add = commands["assortment"].add_argument
    add("--margin", required=True, metavar="EXPR", help="the profit on one sale")
    add("--size", type=int, metavar="N", help="the most products")
    for name, value, text in [
        ("--keep", "LABEL", "a product that must stay"),
        ("--limit", "COLUMN=N", "the most products of each level of a column"),
    ]:
        add(name, action="append", default=[], metavar=value, help=f"{text}; may be repeated")
    add("--plot", metavar="FILE", help="draw profit against range size: .png, .svg or .pdf")
    for name in "costs", "prices", "assortment":
        commands[name].add_argument("-q", "--quiet", action="store_true", help="report no progress")
    add = commands["diversion"].add_argument
    add("--of", action="append", required=True, metavar="LABEL", help="may be repeated")
    add("-c", "--column", help="the demand lost to a small rise in this column instead")


def _flows(parser: ArgumentParser) -> None:
    add = parser.add_argument
    add("--fit", metavar="FIT.json", help="take the roads and the estimates from a saved model")
    add("-o", "--out", metavar="FILE", help="write the flows to a table or a .geojson file")
    add("--map", metavar="FILE", help="draw the flows, or a scenario's changes: .png, .svg or .pdf")
    add("--skims", metavar="FILE", help="write the pairs' skims to a table or an .omx file")
    add("--save", metavar="FILE.json", help="save the model on the congested roads")
    for name, value, text in [
        ("--without", "LINK", "a scenario in which this link, u,v or u,v,key, is closed"),
        ("--assign", "COLUMN=EXPR", "a scenario in which a column changes"),
        ("--on", "LINK", "the links that --assign changes; by default all"),
        ("--skim", "COLUMN", "a column to total for --skims, besides the logsum"),
        ("--select-link", "LINK", "write each pair's flow over this link instead"),
    ]:
        add(name, action="append", default=[], metavar=value, help=f"{text}; may be repeated")
    add("-q", "--quiet", action="store_true", help="report no progress")


def parse(arguments: Sequence[str] | None) -> Namespace:
    parser = ArgumentParser(
        "netmev",
        description="Discrete choice among very many correlated alternatives.",
        epilog=_EXAMPLES,
        formatter_class=RawDescriptionHelpFormatter,
    )
    parser.add_argument("--version", action="version", version=f"netmev {__version__}")
    choices = parser.add_subparsers(dest="command", metavar="COMMAND", required=True)
    commands = {
        name: choices.add_parser(
            name,
            help=job,
            description=f"{job[0].upper()}{job[1:]}.",
            epilog="\n".join(["examples:", *(f"  netmev {name} {x}" for x in examples)]),
            formatter_class=RawDescriptionHelpFormatter,
            allow_abbrev=False,
        )
        for name, (job, *examples) in _COMMANDS.items()
    }
    for name in "fit", "flows", "check":
        commands[name].add_argument("model", metavar="MODEL.toml", help="the model file")
    table = "write a .csv, .tsv, .json, .parquet or .xlsx file, not to standard output"
    for name in (
        "predict",
        "elasticities",
        "distribution",
        "diversion",
        "costs",
        "prices",
        "assortment",
    ):
        _forecast(commands[name], table)
    _forecast(commands["calibrate"], "save the calibrated model, for the other commands")
    for name in "predict", "elasticities", "diversion":
        commands[name].add_argument("--by", metavar="COLUMN", help="group the alternatives")
    for name in "predict", "elasticities":
        text = "with --shares or --own: in each market of the shares layout"
        commands[name].add_argument("--by-market", action="store_true", help=text)
    _retail(commands)
    inference_arguments.add_arguments(commands, lambda own: _forecast(own, table), table)
    _fit(commands["fit"])
    _flows(commands["flows"])
    _predict(commands["predict"])
    _elasticities(commands["elasticities"])
    _distribution(commands["distribution"])
    _calibrate(commands["calibrate"])

    words = list(sys.argv[1:] if arguments is None else arguments)
    if words and words[0] in commands:  # so that files may come after options
        return commands[words[0]].parse_intermixed_args(words[1:], Namespace(command=words[0]))
    if not words:
        parser.exit(2, parser.format_help())
    return parser.parse_args(words)
