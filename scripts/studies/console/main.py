"""Measure what the console costs a loop at 1 kHz, and how soon a wide loop and a long run log are on the page.

The browser runs on the same machine, at the loop's own priority. Linux only.
"""

import os
import re
import tempfile
from argparse import ArgumentParser
from itertools import cycle, islice
from pathlib import Path
from time import perf_counter, sleep
from typing import TYPE_CHECKING, Any

import numpy as np

from controller.runlog import find_runs
from msmpc.operating.client import OperatorClient
from scripts.studies.console.browsing import addresses, chromium, memory
from scripts.studies.console.loops import lags_design, running
from scripts.studies.lab.processes import PATIENCE, Process, private_wire, wait_until

if TYPE_CHECKING:
    from playwright.sync_api import Browser, Page

PAGES = 10
SCREEN: Any = {"width": 1920, "height": 1080}
FLAT = 1.05  # the factor by which memory may grow in the second half of the time

Figure = tuple[str, float, float]  # what it is, its value, and the most that it may be


def opened(browser: "Browser", address: str) -> "Page":
    """Open the page, and wait until it has the overview and a drawn trend."""
    page = browser.new_page(viewport=SCREEN)
    page.goto(address)
    page.locator("#trends canvas").first.wait_for(timeout=1000 * PATIENCE)
    return page


def fast_loop(folder: Path, seconds: float, browser: "Browser") -> list[Figure]:
    """Run a loop at 1 kHz alone, then with the console and its pages, and then alone again."""
    design, log = lags_design(folder / "fast.npz", 2, 3, 0.001), folder / "fast.jsonl"
    with (
        private_wire() as wire,
        running(design, wire, "--log", log, "--budget", 8e-4) as operator,
        OperatorClient(operator) as client,
    ):

        def stretch(length: float) -> slice:
            first = client.status_or_error().steps
            sleep(length)
            return slice(first, client.status_or_error().steps)

        stretch(1.0)
        alone = [stretch(seconds / 4)]
        with Process("console", "--operator", operator, "--listen", 0) as console:
            pages = [opened(browser, addresses(console)[0]) for _ in range(PAGES)]
            first_half, halfway = stretch(seconds / 2), memory(console)
            watched, in_the_end = [first_half, stretch(seconds / 2)], memory(console)
            live = sum(page.get_by_text("Live", exact=True).count() for page in pages)
            for page in pages:
                page.close()
        stretch(1.0)
        alone.append(stretch(seconds / 4))
    latency = np.array([step.latency_s for step in find_runs([log])[0].steps()]) * 1e6
    without, under = (np.percentile(np.concatenate([latency[s] for s in part]), [50, 99]) for part in (alone, watched))
    print(
        f"latency alone: median {without[0]:.1f}, p99 {without[1]:.0f} µs; watched: {under[0]:.1f}, {under[1]:.0f} µs"
    )
    print(f"the console's memory: {halfway:.1f} MB halfway, and {in_the_end:.1f} MB in the end")
    return [
        (f"median latency with {PAGES} pages, over that with none", under[0] / without[0], 1.1),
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
