"""The library's advice in the words of the command line: `errors='t'` becomes `--errors t`."""

import re

import click

FLAGS = {
    "tune=": "--tune",
    "draws=": "--draws",
    "target_accept=": "--target-accept",
    "until_converged=True": "--until-converged",
    "time_budget=": "--time-budget",
    "errors='t'": "--errors t",
    "leverage=True": "--leverage",
    "common_volatility=True": "--common-volatility",
    "mean=None": "--learn-mean",
    "zeros='rounded'": "--zeros rounded",
    "lags=": "--lags",
}
"""By the keyword that each stands for."""
REMEDIES = {
    "leave out these series": "--columns",
    "or fewer rows": "--last",
    "fit fewer rows": "--last",
    "another factor": "--factors",
}
"""By the advice that each carries out."""


def _where(flag: str) -> str:
    """The flag as it is typed. `dynzoo fit` takes them all, so it is named where the running command does not."""
    context = click.get_current_context(silent=True)
    offered = context is None or any(flag.split()[0] in option.opts for option in context.command.params)
    return flag if offered else f"dynzoo fit {flag}"


def with_flags(advice: str) -> str:
    """Advice that names Python's keywords, for someone who is running a command."""
    for keyword, flag in FLAGS.items():
        advice = re.sub(rf"\b{keyword}(?=\d)", f"{keyword} ", advice)  # A space goes between a flag and its value.
        advice = re.sub(rf"\b{keyword}", _where(flag), advice)
    for remedy, flag in REMEDIES.items():
        advice = advice.replace(remedy, f"{remedy} ({_where(flag)})")
    return advice
