"""A design's linear model, its plots and its view in a notebook."""

import base64
import re
import subprocess
import sys
from dataclasses import replace
from pathlib import Path
from xml.etree import ElementTree

import matplotlib
import numpy as np
import pytest
from scipy.signal import StateSpace, dlsim, lfilter

import msmpc
from scripts.studies.lab.processes import environment
from tests.controller.nonlinear.made import LAG, designed, valve_curve

STORED = sorted((Path(__file__).parents[1] / "formats").glob("design-v*.npz"))
STEAM, FEED, LEVEL, PURITY = "<script>x</script>", "feed", r"$\frac$ & {{7}}", "_purity"
# For each output, its pole, and the gain and the steps of dead time from the input and from the disturbance.
PLANT = {LEVEL: (0.8, [(250.0, 6), (-40.0, 0)]), PURITY: (0.6, [(-0.02, 2), (0.01, 3)])}


def respond(drives):
    """Return the plant's outputs, as deviations, from difference equations that share nothing with msmpc."""
    return np.column_stack(
        [
            sum(
                lfilter([0] * (1 + delay) + [gain * (1 - pole)], [1, -pole], drive)
                for (gain, delay), drive in zip(pairs, drives.T, strict=True)
            )
            for pole, pairs in PLANT.values()
        ]
    )


def steady_gain(model):
    return model.C @ np.linalg.solve(np.eye(len(model.A)) - model.A, model.B)


@pytest.fixture(scope="module")
def design():
    rng = np.random.default_rng(0)
    drives = np.repeat(rng.normal(size=(400, 2)), 3, axis=0) * [2, 5]
    outputs = respond(drives) + [5, 0.0005] * rng.normal(size=(1200, 2)) + [9000, 0.9]
    problem = {
        "data": {"period": 30},
        "inputs": {STEAM: {"min": 40, "max": 60}},
        "disturbances": {FEED: {}},
        "outputs": {LEVEL: {"setpoint": 9000, "max": 9500}, PURITY: {}},
    }
    return msmpc.design(problem, np.hstack([drives + np.array([50, 300]), outputs]))


@pytest.fixture(autouse=True)
def without_windows():
    matplotlib.use("agg")


def test_the_state_space_has_the_plants_gains_and_dead_times_in_the_users_units(design):
    model = design.state_space()
    assert isinstance(model, StateSpace) and model.dt == 30 and not model.D.any()
    assert steady_gain(model) == pytest.approx(np.array([[250, -40], [-0.02, 0.01]]), rel=0.02)
    drives = np.random.default_rng(1).normal(size=(300, 2))  # white, so that one step of dead time would show
    truth = respond(drives)
    assert ((dlsim(model, drives)[1] - truth).std(axis=0) < 0.02 * truth.std(axis=0)).all()


def test_changing_the_state_space_leaves_the_design_alone(design):
    before, changed = steady_gain(design.state_space()), design.state_space()
    for matrix in (changed.A, changed.B, changed.C):
        matrix[:] = 0
    assert (steady_gain(design.state_space()) == before).all()


def test_a_nonlinear_design_is_linearised_at_its_setpoint_or_where_asked():
    design, slope = designed(LAG), np.log(40) / 100  # the valve's gain is this times its output
    (setpoint,) = (output.setpoint for output in design.problem.outputs.values())
    assert steady_gain(design.state_space()).item() == pytest.approx(slope * setpoint, rel=0.05)
    for opening in (33.0, 52.0, 77.0):
        gain = steady_gain(design.state_space(at={"u1": opening})).item()
        assert gain == pytest.approx(slope * valve_curve(opening), rel=0.05)
    assert "gain by" in " ".join(axes.get_title("left") for axes in design.plot().axes)


@pytest.mark.parametrize(("at", "words"), [({"fed": 1}, '"feed"'), ({FEED: np.nan}, "finite"), (3.0, "dict")])
def test_a_bad_operating_point_is_refused(design, at, words):
    with pytest.raises(msmpc.InputError, match=words):
        design.state_space(at)


def test_names_stay_text_in_the_plot(design, tmp_path):
    settings, figure = dict(matplotlib.rcParams.items()), design.plot()
    with matplotlib.rc_context({"svg.fonttype": "none"}):
        figure.savefig(tmp_path / "design.svg")
    words = set(ElementTree.parse(tmp_path / "design.svg").getroot().itertext())
    assert {f"{LEVEL} (output)", f"{FEED} → {PURITY}", "Held-out predictions", "Closed loop", "Tightening"} <= words
    assert dict(matplotlib.rcParams.items()) == settings


def test_the_html_keeps_names_as_text_and_styles_only_itself(design):
    html = design._repr_html_()
    assert "<script" not in html and "&lt;script&gt;x" in html and "<body" not in html and "mathjax_ignore" in html
    rules = re.sub(r"/\*.*?\*/|@media[^{]*{", "", re.search("<style>(.*)</style>", html, re.S)[1])
    assert all(one.strip().startswith(".msmpc") for rule in re.findall("([^{}]+){", rules) for one in rule.split(","))
    images = [ElementTree.fromstring(base64.b64decode(data)) for data in re.findall('base64,([^"]+)', html)]
    assert len(images) == 7 and LEVEL in "".join(images[0].itertext())
    assert len(repr(design)) < 150


@pytest.mark.parametrize("path", STORED, ids=lambda path: path.name)
def test_a_stored_design_of_any_format_has_a_model_and_pictures(path):
    design = msmpc.load_design(path)
    problem = design.problem
    assert isinstance(design, msmpc.Design)
    assert design.state_space().D.shape == (len(problem.outputs), len(problem.inputs) + len(problem.disturbances))
    assert any("→" in axes.get_title("left") for axes in design.plot().axes)
    assert "<img" in (html := design._repr_html_()) and "None" not in re.sub('base64,[^"]+', "", html)


def test_a_design_from_a_model_gives_that_model_back_and_speaks_of_no_log():
    problem = {"inputs": {"u": {"min": 0, "max": 10}}, "outputs": {"y": {"setpoint": 6, "max": 8}}}
    plant = StateSpace([[0.9, 1.0], [0.0, 0.0]], [[0.0], [0.3]], [[1.0, 0.0]], [[0.0]], dt=2.0)
    design, inputs = msmpc.design(problem, model=plant), np.random.default_rng(0).normal(size=50)
    assert dlsim(design.state_space(), inputs)[1] == pytest.approx(dlsim(plant, inputs)[1], abs=1e-6)
    assert msmpc.simulate(design, plant, steps=150).to_pandas()["y"].iloc[-1] == pytest.approx(6, abs=0.01)
    assert design.plot().axes and not re.search("the log|[Hh]eld-out", design._repr_html_())
    with pytest.raises(msmpc.InputError, match="both a log and a model"):
        msmpc.design(problem, {"u": [0.0], "y": [0.0]}, model=plant)


def test_a_changed_copy_does_not_show_the_originals_log_or_checks(design):
    assert "(output)" not in replace(design, findings=()).plot().axes[0].get_title("left")


@pytest.mark.parametrize("backend", ["", "svg", "module://not_installed"])
def test_a_plot_needs_no_display_and_keeps_the_backend(backend, tmp_path):
    code = f"""
import matplotlib, msmpc
msmpc.load_design({str(STORED[0])!r}).plot().savefig("design.png")
print(matplotlib.get_backend())
"""
    headless = {name: value for name, value in environment().items() if "DISPLAY" not in name} | {"MPLBACKEND": backend}
    done = subprocess.run([sys.executable, "-c", code], cwd=tmp_path, env=headless, capture_output=True, text=True)
    assert (tmp_path / "design.png").exists(), done.stderr
    assert backend in done.stdout
