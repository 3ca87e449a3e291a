"""How often each interval and verdict of the analysis report is wrong when nothing is there.

Patients of real trials are dealt at random to two arms and to external sources, so that every
effect and every gap is 0. One study chooses the paper's model and another the joint one. Each
writes a table that doc/evidence.rst includes, and resumes from its checkpoint.
"""

import argparse
import warnings
from collections.abc import Iterator
from contextlib import suppress
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
from borrowing.replicates import Record, run
from output import RESULTS, machine, table, write
from trials.pools import CURVE_POINTS, HORIZONS, pool_of, pseudo_values

from bartborrow.io import read_trial
from bartborrow.report import Analysis, _groups, _words, analyze
from bartborrow.report._comparisons import compare
from bartborrow.report._estimates import describe

TRIALS = {
    "continuous": [
        *("adherence", "back-pain", "blood-loss", "cognition"),
        *("food-programme", "function", "insulin-resistance", "step-count"),
    ],
    "binary": ["bleeding", "kidney-alert-1", "pancreatitis", "placenta", "sore-throat", "stroke"],
    "survival": ["actg175", "e1690", "meningitis", "primary-care"],
}
N_PATIENTS = {"continuous": 60, "binary": 100, "survival": 100}
N_EXTERNAL = 180
CHAINS = {"n_chains": 2, "n_burn": 200, "n_draws": 400}
SHORT_CHAINS = {"n_chains": 1, "n_burn": 100, "n_draws": 400}
MISSING_SHARE = 0.2

ALARMS = {
    "verdicts": "the methods disagree",
    "imbalance": "the arms differ",
    "dropout": "unequal loss to follow-up",
    "precision": "borrowing lost precision",
    "unmatched": "patients have no match",
    "flip": "the verdict flips",
}

#: The kind of statement, and whether each one of that kind is wrong.
Check = tuple[str, Any]


def excludes(summary: Any, truth: Any) -> Any:
    return (summary["lower"] > truth) | (summary["upper"] < truth)


def answer_checks(analysis: Analysis, truth: float) -> Iterator[Check]:
    """What the command prints."""
    results = analysis.to_dict()
    yield "Effect (CATE)", excludes(results["cate"], 0)
    yield "Effect (PATE)", excludes(results["pate"], 0)
    yield "The rule is met", results["decision"]["success"]
    yield "Arms' means", [excludes(results[f"{arm}_mean"], truth) for arm in ("treated", "control")]
    yield "Risk and odds ratios", [excludes(ratio, 1) for ratio in results["ratios"].values()]
    yield "Sources' gaps", [excludes(gap, 0) for gap in results["gaps"].values()]


def page_checks(analysis: Analysis, found: dict[Any, Any], curves: np.ndarray) -> Iterator[Check]:
    """What the report adds. Whatever it could not compute, it does not show."""
    found = {name: finding.value for name, finding in found.items() if finding.value}
    if conflict := found.get("conflict"):
        yield "A source is said to differ", any(gap["differs"] for gap in conflict.values())
        chances = [gap["agreement"] for gap in conflict.values() if gap["agreement"] is not None]
        yield "Pr(agrees) is below 0.2", np.less(chances, 0.2)
    if tipping := found.get("tipping"):
        curve = tipping.curve[~tipping.curve["masked"]]
        yield "Tipping point: the band", excludes(curve, 0)
        yield "Tipping point: met at some weight", curve["success"].any()
    if groups := found.get("groups"):
        rows = pd.DataFrame(groups)
        yield "Groups by covariate", excludes(rows, 0)
        yield "Groups, against the overall effect", excludes(rows, analysis.model.cate_.mean)
    if "curves" in found:
        lower, upper = np.moveaxis(found["curves"]["band"][:, CURVE_POINTS], -1, 0)
        yield "Survival curves' bands", (lower > curves) | (upper < curves)
    for method, cate in found.items():
        if isinstance(method, tuple) and cate is not analysis.model.cate_:
            name = f"{_words.MODEL_NAMES[method[0]]}, {_words.BORROWING[method[1]]}"
            yield f"Effect by {name}", excludes(describe(cate), 0)


def overlap_checks(overlap: Any) -> Iterator[Check]:
    """What the report says of the external controls' covariates, whatever the model."""
    n, m = len(overlap.is_unmatched), overlap.unmatched["patients"].iloc[-1]
    sizes = overlap.differences.iloc[:, -1].abs()
    yield "Imbalance beyond chance", sizes > _groups.imbalance_by_chance(n, m)
    yield "A patient is unmatched", overlap.is_unmatched


def patient_checks(analysis: Analysis) -> Iterator[Check]:
    """What `PatientEffectDisplay` draws."""
    X = analysis.data.X[~_groups.cohorts(analysis.data)["External"]]
    lower, upper = analysis.model.effect_interval(X).T
    yield "Single patients' effects", (lower > 0) | (upper < 0)


def other_checks(analyse: Any, frame: pd.DataFrame, truth: float) -> Iterator[Check]:
    """What only a report with other settings, or on a single-arm trial, shows."""
    single_arm = frame[(frame["arm"] == "treated") | (frame["source"] != "trial")]
    cate = analyse(single_arm, borrowing="pooled").model.cate_
    yield "Effect in a single-arm trial", excludes(describe(cate), 0)
    # HLM refuses a level that one arm lacks, and gives no groups if events are few.
    with suppress(ValueError):
        linear = analyse(frame, model="hlm")
        for name, wrong in answer_checks(linear, truth):
            if name in ("Effect (CATE)", "Arms' means", "Sources' gaps"):
                yield f"With HLM chosen: {name[0].lower()}{name[1:]}", wrong
        if groups := linear._findings.get("groups").value:
            yield "With HLM chosen: groups by covariate", excludes(pd.DataFrame(groups), 0)


def adjusted_checks(name: str, results: Any, truth: float) -> Iterator[Check]:
    """An analysis from the randomisation, which is the same whether it is chosen or beside."""
    if not results:
        return
    yield f"{name}: the difference", excludes(results["difference"], 0)
    yield f"{name}: the rule is met", results["decision"]["success"]
    means = [excludes(results[f"{arm}_mean"], truth) for arm in ("treated", "control")]
    yield f"{name}: arms' means", means
    yield f"{name}: ratios", [excludes(ratio, 1) for ratio in results["ratios"].values()]
    if results["log_rank_pvalue"] is not None:
        yield f"{name}: log-rank p is below 0.05", results["log_rank_pvalue"] < 0.05


def paper_checks(analyse: Any, frame: pd.DataFrame, truth: np.ndarray) -> Iterator[Check]:
    """The report on the default analysis."""
    analysis = analyse(frame)
    yield from answer_checks(analysis, truth[0])
    yield from page_checks(analysis, analysis._findings.all(), truth[1:])
    yield from overlap_checks(analysis._findings.get("overlap").value)
    yield from patient_checks(analysis)
    yield from other_checks(analyse, frame, truth[0])


def joint_checks(analyse: Any, frame: pd.DataFrame, truth: np.ndarray) -> Iterator[Check]:
    """The report on the joint model, without the other models, and what stands at its top."""
    analyse = partial(analyse, model="joint", **SHORT_CHAINS)
    analysis = analyse(frame, subgroups=list(frame.columns[:2]))
    results, findings = analysis.to_dict(), analysis._findings
    names = ["standard", "prognostic", "overlap", "borrowed", "conflict", "tipping", "groups"]
    # What takes a fit of its own is tried on a random half of the data sets.
    is_thorough = frame.index[0] % 2
    modes = [mode for mode in _words.BORROWING if is_thorough or mode != "pooled"]
    names += ["curves", *(("joint", mode) for mode in modes)]
    found = {name: f for name in names if (f := findings.get(name)).value or f.why}
    yield from answer_checks(analysis, truth[0])
    yield from page_checks(analysis, found, truth[1:])
    if rows := results["subgroups"]:
        yield "Named subgroups", excludes(pd.DataFrame(rows), 0)
        differences = [row["difference"] for row in rows if row["difference"]]
        yield "Differences between named subgroups", [excludes(each, 0) for each in differences]
    yield from adjusted_checks("Standard analysis", results["standard"], truth[0])
    yield from adjusted_checks("Prognostic adjustment", found["prognostic"].value, truth[0])
    sizes = [abs(row["between_arms"] or 0) for row in _groups.balance(analysis.data)]
    limit = _groups.imbalance_by_chance(
        *(results["patients"][arm] for arm in ("treated", "control"))
    )
    yield "A difference between the arms is bold", np.greater(sizes, limit)
    alarms = compare(results, analysis.data, found)["alarms"]
    for name, title in ALARMS.items():
        if name != "dropout" or "time" in frame:
            yield f"Bad news: {title}", name in alarms
    if not is_thorough:
        return
    try:
        yield from summary_checks(analyse, frame, results["outcome"]["horizon"], truth[0])
    except ValueError as error:
        if "effective draws" not in str(error):  # these chains are short
            raise
    single_arm = frame[(frame["arm"] == "treated") | (frame["source"] != "trial")]
    cate = analyse(single_arm, borrowing="meta").to_dict()["cate"]
    yield "Effect in a single-arm trial, meta", excludes(cate, 0)
    if "y" in frame:
        is_lost = np.random.default_rng(len(frame) + frame.index[0]).random(len(frame))
        lacking = frame.assign(y=frame["y"].mask(is_lost < MISSING_SHARE))
        results = analyse(lacking, missing_outcomes="model").to_dict()
        yield "Missing outcomes modelled: the effect", excludes(results["cate"], 0)
        yield "Missing outcomes modelled: the rule is met", results["decision"]["success"]


def summary_checks(
    analyse: Any, frame: pd.DataFrame, horizon: float | None, truth: float
) -> Iterator[Check]:
    """The trial beside its sources' summaries, which stand for their patients."""
    in_trial, rows = frame["source"] == "trial", []
    for source, part in frame[~in_trial].groupby("source"):
        y = part["y"] if horizon is None else pd.Series(pseudo_values(part, horizon)[:, 0])
        row = {"mean": y.mean(), "se": y.sem()} | ({"horizon": horizon} if horizon else {})
        rows.append({"source": source, "n": len(y)})
        rows[-1] |= {"events": y.sum()} if y.isin((0, 1)).all() else row
    analysis = analyse(frame[in_trial], borrowing="meta", summaries=rows, n_draws=1000)
    results = analysis.to_dict()
    yield "Summaries: the effect", excludes(results["cate"], 0)
    yield "Summaries: the rule is met", results["decision"]["success"]
    means = results["meta"]["source_means"].values()
    yield "Summaries: the sources' means", [excludes(mean, truth) for mean in means]
    yield "Summaries: a new source's mean", excludes(results["meta"]["new_source_mean"], truth)
    gaps = analysis._findings.get("conflict").value.values()
    yield "Summaries: a source is said to differ", any(gap["differs"] for gap in gaps)


STUDIES = {"bart": (paper_checks, 120), "joint": (joint_checks, 600)}


def replicate(study: str, kind: str, seed: int) -> list[Record]:
    """Report on one null data set. The trials take turns, with one source and then with three."""
    warnings.simplefilter("ignore", UserWarning)  # the chains are short
    turn, which = divmod(seed, len(TRIALS[kind]))
    name, n = TRIALS[kind][which], N_PATIENTS[kind]
    pool = pool_of(kind, name)
    rows = np.random.default_rng(seed).permutation(len(pool.X))[: n + N_EXTERNAL]
    place, n_sources = np.arange(len(rows)), 1 + 2 * (turn % 2)
    frame = pool.X.join(pool.y).iloc[rows]
    frame["arm"] = np.where(place < n // 2, "treated", "control")
    frame["source"] = np.where(place < n, "trial", [f"study {i % n_sources}" for i in place])
    outcome = {"outcome": "time", "event": "event"} if kind == "survival" else {"outcome": "y"}
    roles = {"treatment": "arm", "source": "source", "trial_label": "trial"}
    roles |= {"treated": "treated", "control": "control"}

    def analyse(frame: pd.DataFrame, missing_outcomes: str = "drop", **settings: Any) -> Analysis:
        reading: Any = outcome | roles | {"missing_outcomes": missing_outcomes}
        data = read_trial(frame, covariates=list(pool.X), **reading)
        return analyze(data, horizon=HORIZONS.get(name), random_state=seed, **CHAINS | settings)

    truth = pool.expected[rows[:n]].mean(axis=0)
    try:
        checks = list(STUDIES[study][0](analyse, frame, truth))
    except ValueError as error:
        return [{"trial": name, "seed": seed, "refusal": str(error)}]
    return [
        {"trial": name, "seed": seed, "check": check, "wrong": np.mean(np.ravel(wrong))}
        for check, wrong in checks
        if np.size(wrong)
    ]


def cell(shares: pd.Series) -> str:
    """The rate in percent, with its standard error over data sets, and their number."""
    if len(shares) < 2:
        return "\\-"
    return f"{100 * shares.mean():.1f} ({100 * shares.sem():.1f}; {len(shares)})"


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--study", choices=STUDIES, default="bart", help="the chosen model")
    parser.add_argument("--sets", type=int, help="data sets of each outcome type")
    parser.add_argument("--jobs", type=int, default=1)
    parser.add_argument("--checkpoint", type=Path, default=Path("build/null_reports"))
    parser.add_argument("--output", type=Path, default=RESULTS, help="where the table goes")
    options = parser.parse_args()
    study = options.study
    seeds, folder = range(options.sets or STUDIES[study][1]), options.checkpoint / study
    found = {
        kind: run(partial(replicate, study, kind), seeds, folder / kind, options.jobs)
        for kind in TRIALS
    }
    # The fullest report sets the rows' order.
    reports = [report for records in found.values() for _, report in records.groupby("seed")]
    checks = pd.concat(sorted(reports, key=len, reverse=True))["check"].dropna().unique()
    rows = [
        [
            check,
            *(cell(records.loc[records["check"] == check, "wrong"]) for records in found.values()),
        ]
        for check in checks
    ]
    header = ["Percent wrong (error; data sets)", *map(str.capitalize, TRIALS)]
    name = "null_reports" if study == "bart" else f"null_reports_{study}"
    n_refused = sum(records.get("refusal", pd.Series()).count() for records in found.values())
    foot = f"{len(seeds)} data sets of each type, of which {n_refused} in all were refused."
    write(options.output / f"{name}.inc", table(header, rows), f"{foot} {machine()}.")


if __name__ == "__main__":
    main()
