"""The console's page in chromium. The tests share one browser and one running demo."""

import os
import re
import shutil
import signal
import subprocess
from contextlib import contextmanager
from functools import partial
from types import SimpleNamespace

import pytest
from playwright.sync_api import expect

import msmpc
from controller.storage.designfile import save_design
from msmpc.adapting import jobs
from msmpc.adapting.host import adapting
from msmpc.learning.worker import InProcess
from msmpc.operating.client import OperatorClient
from scripts.studies.adapting.plants import Alteration, ChangingPlant
from scripts.studies.console.browsing import addresses, chromium
from scripts.studies.lab.processes import PATIENCE, Process, free_port, private_wire, wait_until
from tests.adapting import LAG, lag_design, setpoints
from tests.console.consoles import Client, stepping_oven
from tests.operating import operator_address, oven_design, served_loop
from tests.runlogs import ODD_NAMES, WIDE, header, rough_steps, write_run

expect.set_options(timeout=1000 * PATIENCE)


@pytest.fixture(scope="module")
def browser():
    if not shutil.which("chromium"):
        (pytest.fail if os.environ.get("CI") else pytest.skip)("chromium is not installed")
    with chromium() as started:
        yield started


@pytest.fixture(scope="module")
def demo(browser, tmp_path_factory):
    """The addresses of `demo --live`, which must end without leaving a process."""
    with Process("demo", "--live", "--listen", 0, "-o", tmp_path_factory.mktemp("demo")) as process:
        yield addresses(process)
        listing = subprocess.check_output(["ps", "-A", "-o", "pid=,ppid="], text=True).splitlines()
        children = [int(pid) for pid, parent in map(str.split, listing) if int(parent) == process.popen.pid]
        assert process.stop(signal.SIGINT) == 0 and len(children) == 3
        for child in children:
            with pytest.raises(ProcessLookupError):
                os.kill(child, 0)


@pytest.fixture(scope="module")
def pages(browser, demo):
    """An operator's two pages on the demo."""
    with opened(browser, demo[0]) as wide, opened(browser, demo[0], 390, "dark") as narrow:
        yield {"wide and light": wide, "narrow and dark": narrow}


@contextmanager
def opened(browser, address, width=1920, scheme="light"):
    """A page that must raise no error, break no rule of its policy, ask no other server, and poll without its token."""
    with browser.new_page(viewport={"width": width, "height": 900}, color_scheme=scheme) as page:
        faults, origin = [], address.partition("/?")[0]
        page.set_default_timeout(1000 * PATIENCE)
        page.on("pageerror", faults.append)
        page.on("console", lambda line: "Content Security" in line.text and faults.append(line.text))
        page.on("request", lambda request: request.url.startswith(origin) or faults.append(request.url))
        page.on(
            "request", lambda sent: sent.method == "GET" and "authorization" in sent.headers and faults.append(sent)
        )
        page.goto(address)
        yield page
        assert faults == []


def button(page, name):
    return page.get_by_role("button", name=name, exact=True)


def region(page, name):
    return page.get_by_role("region", name=name, exact=True)


def row(page, name):
    return region(page, "Overview").get_by_role("row").filter(has=page.get_by_role("rowheader", name=name, exact=True))


def press(target, *keys):
    """Reach an element with the Tab key alone, and press keys there."""
    expect(target).to_be_visible()
    side = "target => target === document.activeElement ? 0 : target.compareDocumentPosition(document.activeElement)"
    for _ in range(60):
        if not (position := target.evaluate(side)):
            break
        target.page.keyboard.press("Shift+Tab" if position & 4 else "Tab")  # 4: the focus follows the target
    expect(target).to_be_focused(timeout=1)
    for key in keys:
        target.page.keyboard.press(key)


def confirm(page):
    press(button(page, "Confirm"), "Enter")
    expect(page.get_by_role("status").filter(has_text="Applied")).to_be_visible()


def fits(page):
    return page.evaluate("document.documentElement.scrollWidth <= innerWidth")


def status_of(client):
    return wait_until(lambda: client.json("/api/status"), poll=0.1)


@pytest.mark.parametrize("look", ["wide and light", "narrow and dark"])
def test_a_user_operates_the_demo_by_keyboard(demo, pages, look):
    page, client = pages[look], Client(demo[0])
    setpoint = page.get_by_label("Set-point of x3", exact=True)
    press(setpoint, "Control+a", *"0.")
    assert "token" not in page.url
    step = page.locator("header").inner_text()
    expect(page.locator("header")).not_to_have_text(step, use_inner_text=True)  # the page has been updated
    page.keyboard.press("3")
    expect(setpoint).to_have_value("0.3")

    press(button(page, "What if"), "Enter")
    expect(region(page, "What if")).to_contain_text(re.compile(r"x3 would be -?0\.0\d* instead of"))
    expect(region(page, "What if").get_by_role("img", name="Chart of x3").locator("canvas")).to_be_visible()
    assert status_of(client)["setpoints"]["x3"]["value"] == -0.3

    press(button(page, "Apply"), "Enter")
    expect(page.get_by_role("dialog")).to_contain_text("Set-point of x3: -0.3 → 0.3")
    confirm(page)
    expect(region(page, "What if")).to_contain_text("The loop has been changed since.")
    expect(region(page, "Why")).to_contain_text(re.compile(r"x3 will settle .* held by .*the limit x\d <= 0\.05"))
    expect(region(page, "Overview")).to_contain_text("Limit binds")

    manual = page.get_by_role("textbox", name="Manual value of force")
    press(page.get_by_label("Mode of force"), "ArrowDown")
    press(manual, "Control+a", "9", "Enter")
    press(button(page, "Confirm"), "Enter")
    expect(page.get_by_role("status").filter(has_text="Refused")).to_contain_text("designed bounds, -2.5 to 2.5")
    press(manual, "Control+a", *"-1", "Enter")
    confirm(page)
    expect(row(page, "force")).to_contain_text(re.compile(r"-1\.00.*Manual"))
    expect(region(page, "Changes")).to_contain_text(re.compile(r"force=-1.*force=9.*Refused.*x3=0\.3"))
    press(page.get_by_label("Mode of force"), "ArrowUp")
    press(setpoint, "Control+a", "Delete", "Enter")
    confirm(page)
    assert fits(page) and status_of(client)["parameters"] == {}


def test_a_user_clears_a_shutdown_by_keyboard_and_cancelling_does_not(demo, pages):
    (wide, narrow), client = pages.values(), Client(demo[0])
    press(button(wide, "Cause a shutdown"), "Enter")
    for page in (wide, narrow):
        expect(page.get_by_role("alert")).to_contain_text("Shutdown. x3")
        expect(row(page, "force")).to_contain_text("Safe input")
        assert fits(page)
        press(button(page, "Clear shutdown"), "Enter")
        expect(button(page, "Cancel")).to_be_focused()
    wait_until(lambda: max(abs(row[2]) for row in status_of(client)["trend"][-9:]) < 1, "the swing's end", poll=0.2)
    wide.keyboard.press("Enter")
    expect(wide.get_by_role("dialog")).to_be_hidden()
    assert status_of(client)["shutdown"]
    confirm(narrow)
    for page in (wide, narrow):
        expect(page.get_by_role("alert")).not_to_contain_text("Shutdown")
    assert not status_of(client)["shutdown"]


def test_the_demos_upsets_reach_the_plant_and_a_viewer_sees_them_but_has_no_controls(browser, demo, pages):
    page = pages["wide and light"]
    with opened(browser, demo[1], 390, "dark") as viewer:
        for name, sign in [("Fail a sensor", "no reading: x2"), ("Delay the network", "does not follow: force")]:
            button(page, name).click()
            expect(viewer.get_by_role("alert")).to_contain_text(sign)
        assert fits(page) and fits(viewer)
        expect(viewer.get_by_text("View only")).to_be_visible()
        assert region(viewer, "Overview").locator("input, select").count() == 0
        assert button(viewer, "Push the plant").count() == button(viewer, "Reset to the design").count() == 0
        shades = [each.evaluate("getComputedStyle(document.body).backgroundColor") for each in (page, viewer)]
        assert [int(re.search(r"\d+", shade)[0]) > 128 for shade in shades] == [True, False]
        for name in ("Fail a sensor", "Delay the network"):
            button(page, name).click()
        expect(viewer.get_by_role("alert")).not_to_contain_text("no reading")


def test_the_page_marks_stale_values_and_recovers_from_a_restart_of_either_process(browser):
    with private_wire() as wire:
        command = ("console", "--operator", operator_address(wire), "--listen", free_port())
        with Process(*command) as console, opened(browser, addresses(console)[0]) as page:
            banner, value = page.get_by_role("alert"), row(page, "T").locator("b")
            expect(banner).to_contain_text("No controller answers")
            with stepping_oven(wire=wire) as loop:
                page.get_by_label("Set-point of T", exact=True).fill("0.40")
                expect(page.get_by_role("group", name="Not applied yet")).to_contain_text("0.5 → 0.40")
                loop.operator.change({"T": 0.4})  # as another operator might
                expect(page.get_by_role("group", name="Not applied yet")).to_be_hidden()
                expect(row(page, "T")).to_contain_text("Normal")
            expect(banner).to_contain_text("The controller is silent")
            expect(row(page, "T")).to_contain_text("Stale")
            with stepping_oven(wire=wire) as loop:
                expect(page.get_by_role("list", name="Events")).to_contain_text("The controller restarted")
                expect(value).to_have_css("text-decoration-line", "none")
                page.get_by_label("Set-point of T", exact=True).fill("0.2")
                console.freeze()
                expect(banner).to_contain_text("The console does not answer")
                expect(value).to_have_css("text-decoration-line", "line-through")
                console.stop(signal.SIGKILL)
                with Process(*command):
                    expect(page.get_by_text("Live", exact=True)).to_be_visible()
                    button(page, "Apply").click()
                    confirm(page)
                assert loop.operator.status().setpoints["T"].value == 0.2
                assert {command["status"] for command in loop.oven.commands} <= {"optimal", "fallback"}


def test_a_refresh_is_one_request_and_a_hidden_tab_keeps_only_its_title_up_to_date(pages):
    hide = """hidden => {
        Object.defineProperty(document, "hidden", {value: hidden, configurable: true});
        document.dispatchEvent(new Event("visibilitychange"));
        return document.body.classList.contains("stale");
    }"""
    page = pages["wide and light"]
    expect(region(page, "Trends").locator("canvas")).to_have_count(4)
    asked = [page.wait_for_event("request").url for _ in range(2)]
    assert all("/api/view?" in url and "signal=force" in url for url in asked)
    with page.expect_response(re.compile(r"why=false$")):
        page.evaluate(hide, True)
    assert page.evaluate(hide, False)  # its values are old until the next answer
    expect(page.get_by_text("Live", exact=True)).to_be_visible()


def test_an_operator_rejects_one_proposal_of_a_real_adaptation_and_accepts_the_next(browser, wire, monkeypatch):
    monkeypatch.setattr("msmpc.verification.verifying.verify", lambda *_, **__: SimpleNamespace(verdict="pass"))
    first, renew = [], jobs.renew  # one design serves for both proposals
    monkeypatch.setattr(jobs, "renew", lambda *given: first[0] if first else first.append(renew(*given)) or first[0])
    plant, ends = (
        ChangingPlant(LAG, 9000, 0, {0: Alteration(3.5)}),
        {"samples": wire.samples, "commands": wire.commands},
    )
    with (
        Process("console", "--operator", operator_address(wire), "--listen", 0) as console,
        served_loop(lag_design(), wire=wire, adapt=partial(adapting, "propose", InProcess())) as loop,
        msmpc.PlantLink(1.0, {"u1": 0.0}, lockstep=True, **ends) as link,
        OperatorClient(loop.address) as operator,
        opened(browser, addresses(console)[0]) as page,
    ):
        for answer, reloads in [("Reject", 0), ("Accept", 1)]:
            while (proposal := operator.status_or_error(PATIENCE).adaptation.proposal) is None:
                for _ in link.ticks(100):
                    plant.advance(link.exchange(plant.measured, applied=plant.applied, setpoints=setpoints(link.k)))
            button(page, "Compare").click()
            expect(region(page, "Adaptation")).to_contain_text(proposal.file)
            expect(region(page, "Adaptation")).to_contain_text(
                re.compile(r"u1 → y1.*: (2\.0|1\.9)\d, proposed [67]\.\d")
            )
            expect(page.get_by_role("alert")).not_to_contain_text("run with --adapt")
            button(page, answer).click()
            confirm(page)
            expect(page.get_by_role("alert")).not_to_contain_text("proposed")
            status = operator.status_or_error(PATIENCE)
            assert (status.adaptation.proposal, status.reloads) == (None, reloads)
        assert status.fingerprint == proposal.fingerprint


def test_names_stay_text_and_a_log_zooms_and_is_explained(browser, tmp_path):
    odd = write_run(tmp_path / "<i>odd.jsonl", rough_steps(WIDE, 3000), header(WIDE))
    with stepping_oven(log=(plain := tmp_path / "run.jsonl")) as loop:
        wait_until(lambda: loop.oven.k > 5)
    save_design(oven_design(), design := tmp_path / "design.npz")
    with (
        Process("console", odd, plain, "--design", design, "--listen", 0) as console,
        opened(browser, addresses(console)[0], 390) as page,
    ):
        expect(page.get_by_role("alert")).to_contain_text("This is a run log, and not live")
        for name in ODD_NAMES:
            expect(page.get_by_role("rowheader", name=name, exact=True)).to_be_visible()
        expect(page.get_by_role("heading", level=1)).to_have_text("msmpc <i>odd.jsonl")
        expect(region(page, "Changes")).to_contain_text("No readings: safe input")
        assert page.locator("body script").count() == 0 and fits(page)

        trends = region(page, "Trends")
        (chart := trends.locator(".u-over").first).scroll_into_view_if_needed()
        expect(trends).to_contain_text(re.compile(r"0:00:00\.00 to 0:00:03\.\d\d"))
        width = chart.bounding_box()["width"]
        chart.drag_to(chart, source_position={"x": width / 3, "y": 20}, target_position={"x": 2 * width / 3, "y": 20})
        expect(trends).to_contain_text(re.compile(r"0:00:01\.0\d to 0:00:02\.0\d"))
        button(page, "Earlier").click()
        expect(trends).to_contain_text(re.compile(r"0:00:00\.5\d to 0:00:01\.5\d"))

        page.get_by_role("link", name="run.jsonl").click()
        page.get_by_label("Time", exact=True).fill("0:00:02")
        button(page, "Explain").click()
        expect(region(page, "Why")).to_contain_text(re.compile(r"Step 4, .*heat (rose|fell) by"))
