"""Measure what the console costs a loop at 1 kHz, and how soon a wide loop and a long run log are on the page.

The browser runs on the same machine, at the loop's own priority. Linux only.
"""

import os
import re
import tempfile
from argparse import ArgumentParser
from collections import defaultdict
from contextlib import ExitStack
from itertools import cycle, islice
from pathlib import Path
from time import perf_counter, sleep
from typing import TYPE_CHECKING, Any
from urllib.request import HTTPCookieProcessor, ProxyHandler, build_opener

import numpy as np

from controller.runlog import find_runs
from msmpc.operating.client import OperatorClient
from scripts.studies.console.browsing import addresses, chromium, memory
from scripts.studies.console.loops import lags_design, running
from scripts.studies.console.processor import processor_seconds
from scripts.studies.lab.processes import PATIENCE, Process, private_wire, repeating, wait_until

if TYPE_CHECKING:
    from playwright.sync_api import Browser, Page

PAGES = 10
SCREEN: Any = {"width": 1920, "height": 1080}
FLAT = 1.05  # the factor by which memory may grow in the second half of the time
ALONE, UNWATCHED = "alone", "with the console and no page"
WATCHED, POLLED = f"with {PAGES} pages", f"with {PAGES} plain clients"

Figure = tuple[str, float, float]  # what it is, its value, and the most that it may be


def opened(browser: "Browser", address: str) -> "Page":
    """Open the page, and wait until it has the overview and a drawn trend."""
    page = browser.new_page(viewport=SCREEN)
    page.goto(address)
    page.locator("#trends canvas").first.wait_for(timeout=1000 * PATIENCE)
    return page


class Stretches:
    """Stretches of a running loop under several conditions, with the processor time that each process took."""

    def __init__(self, client: OperatorClient) -> None:
        self._client = client
        self.steps: defaultdict[str, list[int]] = defaultdict(list)
        self._seconds = defaultdict[str, float](float)
        self._used: defaultdict[str, defaultdict[str, float]] = defaultdict(lambda: defaultdict(float))

    def run(self, condition: str, seconds: float) -> None:
        before, began, first = processor_seconds(), perf_counter(), self._client.status_or_error().steps
        sleep(seconds)
        self.steps[condition] += range(first, self._client.status_or_error().steps)
        self._seconds[condition] += perf_counter() - began
        for name, used in processor_seconds().items():
            self._used[condition][name] += used - before[name]

    def shares(self, condition: str) -> str:
        percents = {name: 100 * used / self._seconds[condition] for name, used in self._used[condition].items()}
        return ", ".join(f"{name} {percent:.1f}" for name, percent in percents.items() if percent >= 0.1)


def polling(address: str) -> ExitStack:
    """Have as many plain clients as there are pages ask for the status, with no pause."""
    opener, status = build_opener(ProxyHandler({}), HTTPCookieProcessor()), address.partition("?")[0] + "api/status"

    def ask(url: str = status) -> None:
        with opener.open(url, timeout=PATIENCE) as answer:
            answer.read()

    ask(address)
    clients = ExitStack()
    for _ in range(PAGES):
        clients.enter_context(repeating(ask))
    return clients


def fast_loop(folder: Path, seconds: float, browser: "Browser") -> list[Figure]:
    """Run a loop at 1 kHz alone; with the console, then its pages, and then plain clients; and alone again."""
    design, log = lags_design(folder / "fast.npz", 2, 3, 0.001), folder / "fast.jsonl"
    with (
        private_wire() as wire,
        running(design, wire, "--log", log, "--budget", 8e-4) as operator,
        OperatorClient(operator) as client,
    ):
        stretches = Stretches(client)
        sleep(1.0)
        stretches.run(ALONE, seconds / 4)
        with Process("console", "--operator", operator, "--listen", 0) as console:
            address = addresses(console)[0]
            sleep(1.0)
            stretches.run(UNWATCHED, seconds / 4)
            pages = [opened(browser, address) for _ in range(PAGES)]
            stretches.run(WATCHED, seconds / 2)
            halfway = memory(console)
            stretches.run(WATCHED, seconds / 2)
            in_the_end = memory(console)
            live = sum(page.get_by_text("Live", exact=True).count() for page in pages)
            for page in pages:
                page.close()
            with polling(address):
                sleep(1.0)
                stretches.run(POLLED, seconds / 3)
        sleep(1.0)
        stretches.run(ALONE, seconds / 4)
    latency, medians = np.array([step.latency_s for step in find_runs([log])[0].steps()]) * 1e6, {}
    for condition, steps in stretches.steps.items():
        medians[condition], p99 = np.percentile(latency[steps], [50, 99])
        print(f"{condition}: median latency {medians[condition]:.1f} µs, p99 {p99:.0f} µs")
        print(f"  % of a core: {stretches.shares(condition)}")
    print(f"the console's memory: {halfway:.1f} MB halfway, and {in_the_end:.1f} MB in the end")
    return [
        *(
            (f"median latency {condition}, over that alone", medians[condition] / medians[ALONE], 1.1)
            for condition in (UNWATCHED, WATCHED, POLLED)
        ),
        ("growth of the console's memory", in_the_end / halfway, FLAT),
        ("pages that were not live", PAGES - live, 0),
    ]


def wide_loop(folder: Path, _: float, browser: "Browser") -> list[Figure]:
    design = lags_design(folder / "wide.npz", 20, 30, 0.5)
    with private_wire() as wire, running(design, wire) as operator, OperatorClient(operator) as client:
        wait_until(lambda: client.status_or_error().steps > 2, poll=0.2)
        with Process("console", "--operator", operator, "--listen", 0) as console:
            address = addresses(console)[0]
            began = perf_counter()
            with opened(browser, address) as page:
                assert page.get_by_role("rowheader", name="u20", exact=True).count() == 1
                return [("seconds until the page has 20 inputs and 30 outputs", perf_counter() - began, 2)]


def long_log(folder: Path, _: float, browser: "Browser") -> list[Figure]:
    """Open a million steps, which repeat the lines of a real run under new numbers."""
    design, short, long = lags_design(folder / "fast.npz", 2, 3, 0.001), folder / "short.jsonl", folder / "long.jsonl"
    with private_wire() as wire, running(design, wire, "--log", short, "--steps", 1000):
        wait_until(lambda: short.exists() and find_runs([short])[0].ended, poll=0.5)
    header, first, *lines = short.read_bytes().splitlines(keepends=True)
    forms = [re.sub(rb'"([kn])":\d+', rb'"\1":%d', line, count=2) for line in lines]
    with long.open("wb") as file:
        file.writelines([header, first])
        file.writelines(form % (n, n) for n, form in enumerate(islice(cycle(forms), 10**6 - 1), start=1))
    began = perf_counter()
    with Process("console", long, "--listen", 0) as console, opened(browser, addresses(console)[0]) as page:
        seconds = perf_counter() - began
        assert page.get_by_text("of 1,000,000").count() == 1
        return [
            (f"seconds to open a million steps, {long.stat().st_size / 1e6:.0f} MB", seconds, 10),
            ("the most megabytes that the console's own process took for that", memory(console, "VmHWM"), 1000),
        ]


CASES = {"fast": fast_loop, "wide": wide_loop, "long": long_log}


def main(parser: ArgumentParser) -> bool:
    parser.add_argument("cases", nargs="*", metavar="CASE", help=f"any of {', '.join(CASES)}; default: all")
    parser.add_argument("--seconds", type=float, default=30, help="for which the fast loop is watched")
    options = parser.parse_args()
    if unknown := set(options.cases) - CASES.keys():
        parser.error(f"there is no case {unknown.pop()}")
    missed = False
    with tempfile.TemporaryDirectory(prefix="msmpc-") as folder, chromium() as browser:
        os.environ["XDG_STATE_HOME"] = folder
        for name in options.cases or CASES:
            for what, value, most in CASES[name](Path(folder), options.seconds, browser):
                print(f"{what}: {value:.3g} (at most {most:g}){' MISSED' * bool(value > most)}", flush=True)
                missed |= value > most
    return missed
