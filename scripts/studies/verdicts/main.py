"""Print each design's verdict beside its error on the true plant. Exit with 1 if a verdict is wrong."""

import argparse
from argparse import ArgumentParser
from collections import Counter
from collections.abc import Iterator
from itertools import product

from msmpc.verification.campaign import plan_campaign
from msmpc.verification.verdict import judge
from msmpc.verification.workers import run_trials
from scripts.studies.command_line import add_cache
from scripts.studies.plants.kinds import KINDS
from scripts.studies.process.loops import LOGS, PLANTS
from scripts.studies.verdicts.cases import VARIANTS, Subject, of_kind, of_process, variant
from scripts.studies.verdicts.truth import relative_errors

_WRONG = {("runs well", "fail"), ("goes bad", "pass")}


def main(parser: ArgumentParser) -> bool:
    parser.add_argument("--kinds", nargs="*", choices=KINDS, default=list(KINDS))
    parser.add_argument("--plants", nargs="*", choices=PLANTS, default=list(PLANTS), help="the process loops")
    parser.add_argument("--logs", nargs="+", choices=LOGS, default=list(LOGS))
    parser.add_argument("--variants", nargs="+", choices=VARIANTS, default=list(VARIANTS))
    parser.add_argument("--seeds", nargs="+", type=int, default=[0])
    parser.add_argument("--trials", type=int, default=32, help="ordinary trials of each design")
    add_cache(parser)
    options, counts, unstressed = parser.parse_args(), Counter[tuple[str, str]](), Counter[tuple[str, str]]()
    print(f"{'plant':24}{'design':12}{'late':>10}{'whole':>10}  {'truth':11}{'no stress':11}{'verdict':11}cause")
    for name, subject in _subjects(options):
        for which in options.variants:
            design, tolerance = variant(subject, which)
            errors, campaign = relative_errors(subject, design, tolerance), plan_campaign(design, None, {}, None, 0)
            truth, finished = errors.standing, run_trials(campaign, options.trials, jobs=1)
            result = judge(campaign, finished, None)
            plain = judge(campaign, finished[len(campaign.corners) :], None).verdict
            assert result.stress is not None
            failures = (f"{t.kind}: {t.outcome}" for t in result.stress.trials if t.verdict != "pass")
            counts[truth, result.verdict] += 1
            unstressed[truth, plain] += 1
            verdict = result.verdict + " !" * ((truth, result.verdict) in _WRONG)
            figures = f"{errors.late:10.3g}{errors.whole:10.3g}"
            print(f"{name:24}{which:12}{figures}  {truth:11}{plain:11}{verdict:11}{next(failures, '')}", flush=True)
    for title, found in (("Without stress trials", unstressed), ("With them", counts)):
        print(f"\n{title:24}{'pass':>10}{'undecided':>10}{'fail':>10}")
        for truth in ("runs well", "between", "goes bad"):
            print(f"{truth:24}" + "".join(f"{found[truth, verdict]:10}" for verdict in ("pass", "undecided", "fail")))
    return any(counts[pair] for pair in _WRONG)


def _subjects(options: argparse.Namespace) -> Iterator[tuple[str, Subject]]:
    for kind, seed in product(options.kinds, options.seeds):
        yield f"{kind} {seed}", of_kind(kind, seed, options.cache)
    for plant, log, seed in product(options.plants, options.logs, options.seeds):
        yield f"{plant} {log} {seed}", of_process(plant, log, seed, options.cache)
