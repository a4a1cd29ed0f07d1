"""A Python file or an FMU as the plant."""

import math
import runpy
import tempfile
import zipfile

import numpy as np
import pytest

from msmpc.formats.plantfile import load_plant
from plant_sim.body import Diverged
from plant_sim.simulator import Simulator
from protocol.errors import InputError, MsmpcError
from scripts.studies.lab.reactors import EXAMPLE

ECHO = """
class Echo:
    period, inputs = 2.0, ["u", "d"]
    last = {"u": 0.0, "d": 0.0}
    def read(self):
        return {"y": self.last["u"], "z": self.last["d"]}
    def write(self, inputs):
        self.last = inputs
def plant(seed):
    return Echo()
"""


def outputs(plant, inputs, name, steps):
    return [plant.advance(inputs) or plant.measured[name] for _ in range(steps)]


def loaded(folder, code=ECHO, tables=None):
    (folder / "model.py").write_text(code)
    (folder / "plant.toml").write_text(f'[simulator]\nfile = "model.py"\n{tables}')
    return load_plant(folder / ("model.py" if tables is None else "plant.toml"))


def test_a_python_file_and_its_fmu_do_what_the_class_does_when_called_directly(fmi2):
    direct = runpy.run_path(EXAMPLE / "reactor.py")["plant"]
    for spec, first_reads in ((load_plant(EXAMPLE / "reactor.py"), 1), (load_plant(fmi2, period=6.0), 0)):
        reactor = direct(5)
        for _ in range(first_reads):
            reactor.read()
        expected = [reactor.write({"coolant": 299.0}) or reactor.read()["T"] for _ in range(20)]
        assert outputs(Simulator(spec, 5), {"coolant": 299.0}, "T", 20) == expected


def test_an_fmu_of_fmi_3_with_names_steps_disturbances_and_seeds(fmi3, tmp_path, monkeypatch):
    monkeypatch.setattr(tempfile, "tempdir", str(tmp_path))
    bare = load_plant(fmi3)
    assert (bare.period, bare.inputs["coolant"].limits, bare.inputs["coolant"].safe) == (3, (280, 320), 295)
    (tmp_path / "plant.toml").write_text(
        f'period = 6\n[simulator]\nfile = "{fmi3}"\nstep = 2\nnames = {{ c = "tank.c", jacket = "coolant" }}\n'
        "[outputs.step]\n[outputs.T]\noffset = -273.15\n[inputs.jacket]\noffset = -273.15\n[disturbances.feed]\n"
    )
    spec = load_plant(tmp_path / "plant.toml")
    plant = Simulator(spec, 1)
    assert plant.held == {"jacket": pytest.approx(21.85)} and plant.measured["feed"] == 350
    run = outputs(plant, {"jacket": 26.85}, "T", 200)
    # The textbook's steady state for a coolant at 300 K.
    assert (np.mean(run[100:]) + 273.15, plant.measured["c"]) == pytest.approx((324.5, 0.877), rel=5e-3)
    assert plant.measured["step"] == 2
    assert run == outputs(Simulator(spec, 1), {"jacket": 26.85}, "T", 200)
    assert run != outputs(Simulator(spec, 2), {"jacket": 26.85}, "T", 200)
    del plant
    assert not list(tmp_path.glob("msmpc-fmu-*"))


def edited(fmu, folder, *changes, table=""):
    """Return a plant file for a copy of an FMU with changes to its description."""
    with zipfile.ZipFile(fmu) as old, zipfile.ZipFile(folder / "edited.fmu", "w") as new:
        for name in old.namelist():
            content = old.read(name)
            for change in changes if name == "modelDescription.xml" else ():
                assert change[0] in content
                content = content.replace(*change)
            new.writestr(name, content)
    (folder / "plant.toml").write_text(f'[simulator]\nfile = "edited.fmu"\n{table}')
    return folder / "plant.toml"


def test_an_fmu_starts_at_its_own_time_and_takes_whole_internal_steps(fmi3, tmp_path):
    changes = (
        (b"<CoSimulation", b'<CoSimulation fixedInternalStepSize="0.5"'),
        (b"stepSize", b'startTime="90" stepSize'),
    )
    file = edited(fmi3, tmp_path, *changes, table="step = 2\n[outputs.step]\n[outputs.began]\n[outputs.clock]")
    plant = Simulator(load_plant(file, period=4.5))
    assert outputs(plant, {"coolant": 295, "feed": 350}, "clock", 2) == [94.5, 99]
    assert (plant.measured["began"], plant.measured["step"]) == (90, 1.5)
    assert outputs(Simulator(load_plant(file, period=5)), {"coolant": 295, "feed": 350}, "step", 1) == [1]
    with pytest.raises(InputError, match=r"1.2 s is not a multiple of the FMU's fixed step, 0.5 s.*such as 1 s"):
        load_plant(file, period=1.2)


def test_a_step_that_an_fmu_was_not_exported_for_gets_a_warning(fmi3, tmp_path, caplog):
    file = edited(fmi3, tmp_path, (b'StepSize="true"', b'StepSize="false"'))
    load_plant(file, period=6)
    assert not caplog.text
    load_plant(file, period=4)
    assert "not a multiple of the FMU's fixed step, 3 s" in caplog.text


def test_an_fmu_that_fails_gives_its_own_words(fmi3, tmp_path):
    (tmp_path / "plant.toml").write_text(f'[simulator]\nfile = "{fmi3}"\nparameters = {{ fails_at = 9 }}')
    with pytest.raises(MsmpcError, match=r"at 9 s.*the stirrer has stopped"):
        outputs(Simulator(load_plant(tmp_path / "plant.toml")), {"coolant": 295, "feed": 350}, "T", 9)


def test_an_fmu_that_cannot_be_used_is_refused(fmi2, fmi3, tmp_path):
    with zipfile.ZipFile(fmi3) as whole, zipfile.ZipFile(tmp_path / "bare.fmu", "w") as bare:
        bare.writestr("modelDescription.xml", description := whole.read("modelDescription.xml"))
    with zipfile.ZipFile(tmp_path / "exchange.fmu", "w") as exchange:
        exchange.writestr("modelDescription.xml", description.replace(b"<CoSimulation", b"<ModelExchange"))
    (tmp_path / "text.fmu").write_text("hello")
    for name, value in (("fails", 1), ("fails_at", "[1]")):
        (tmp_path / f"{name}.toml").write_text(f'[simulator]\nfile = "{fmi3}"\nparameters = {{ {name} = {value} }}')
    for path, cause in (
        (tmp_path / "bare.fmu", "no binary for"),
        (tmp_path / "exchange.fmu", "co-simulation"),
        (tmp_path / "text.fmu", "not an FMU"),
        (tmp_path / "fails.toml", 'Did you mean "fails_at"'),
        (tmp_path / "fails_at.toml", "takes a Float64"),
        (fmi2, "--period"),
    ):
        with pytest.raises(InputError, match=cause):
            load_plant(path)


def test_faults_dead_time_and_schedules_act_on_a_simulator(tmp_path):
    faults = [
        'kind = "gain"\nfactor = 0.5\nstart = 4\nend = 6',
        'kind = "force"\nsize = 100\nstart = 6\nend = 8',
        'kind = "saturation"\nmax = 3\nstart = 8\nend = 10',
        'kind = "bias"\nsignal = "y"\nsize = 0.25\nstart = 14',
    ]
    tables = "[inputs.u]\ndead_time = 2\n[disturbances.d]\nvalue = [[0, 1], [4, 2]]\n"
    spec = loaded(tmp_path, tables=tables + "".join(f"[[faults]]\n{fault}\n" for fault in faults))
    assert outputs(Simulator(spec), {"u": 10}, "y", 7) == [0, 10, 5, 110, 10, 3, 10.25]
    assert outputs(Simulator(spec), {"u": 10}, "z", 4) == [1, 1, 2, 2]
    assert load_plant(EXAMPLE / "faults.toml").faults


def test_sensor_noise_is_a_variance_that_the_noise_fault_scales(tmp_path):
    spec = loaded(tmp_path, tables='sensor_noise = { y = 4 }\n[[faults]]\nkind = "noise"\nfactor = 3')
    assert np.std(outputs(Simulator(spec), {"u": 0, "d": 0}, "y", 2000)) == pytest.approx(6, rel=0.06)


def test_no_reading_is_told_from_a_runaway(tmp_path):
    plant = Simulator(loaded(tmp_path, ECHO.replace('self.last["u"],', 'self.last["u"] or None,')))
    assert outputs(plant, {"u": 3, "d": 0}, "y", 1) == [3]
    assert all(map(math.isnan, outputs(plant, {"u": 0, "d": 0}, "y", 99))) and plant.outputs["y"] == 3
    for value in (math.nan, math.inf):
        with pytest.raises(Diverged):
            outputs(plant, {"u": value, "d": 0}, "y", 99)


def test_no_run_sees_the_globals_of_another_and_prints_leave_standard_output_alone(tmp_path, capsys):
    spec = loaded(tmp_path, ECHO.replace("self.last = inputs", "self.last.update(inputs); print('step')"))
    Simulator(spec).advance({"u": 5, "d": 0})
    assert Simulator(spec).measured["y"] == 0
    assert tuple(capsys.readouterr()) == ("", "step\n")


@pytest.mark.parametrize(
    ("old", "new", "cause"),
    [
        ("class Echo:", "class Echo", "line 2: SyntaxError"),
        ("class Echo:", "import absent_module\nclass Echo:", "line 2: ModuleNotFoundError"),
        ("return Echo()", "raise SystemExit(1)", "line 10: SystemExit"),
        ("def plant", "def make", "no function `plant`"),
        ("return Echo()", "pass", "has no `period`, `inputs`, `read` or `write`"),
        ("2.0", "-1", "`period` is -1"),
        ('["u", "d"]', '"u"', "not a list of names"),
        ('{"y": self.last["u"], "z": self.last["d"]}', "[1]", "returned list"),
        ('self.last["d"]}', "[1, 2]}", '"z" from read.. is not one number'),
        ('"z"', '"time"', "taken by the time column"),
    ],
)
def test_a_faulty_python_file_is_refused_with_its_cause(tmp_path, old, new, cause):
    with pytest.raises(InputError, match=cause):
        loaded(tmp_path, ECHO.replace(old, new))


@pytest.mark.parametrize(
    ("tables", "cause"),
    [
        ("[inputs.v]", "inputs.v: the simulator has no such input"),
        ("[outputs.u]", "outputs.u: the simulator has no such output"),
        ('names = { a = "b" }', "no such variable"),
        ('names = { z = "y" }', "two would share one"),
        ("sensor_noise = { w = 1 }", "no such output"),
        ("parameters = { w = 1 }", "unexpected keyword"),
        ("[chain]", "either a .chain. or a .simulator."),
        ('[[faults]]\nkind = "mass"\nfactor = 2', "only a chain"),
        ('[[faults]]\nkind = "noise"\nfactor = 2', "sensor_noise"),
    ],
)
def test_a_plant_file_that_does_not_fit_its_simulator_is_refused(tmp_path, tables, cause):
    with pytest.raises(InputError, match=cause):
        loaded(tmp_path, tables=tables)


def test_an_exception_while_running_names_the_line_and_the_step(tmp_path):
    plant = Simulator(loaded(tmp_path, ECHO.replace("self.last = inputs", '1 / inputs["u"]')))
    plant.advance({"u": 1, "d": 0})
    with pytest.raises(MsmpcError, match=r"model.py, line 8: at step 1, ZeroDivisionError"):
        plant.advance({"u": 0, "d": 0})
