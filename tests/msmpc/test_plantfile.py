from dataclasses import replace

import numpy as np
import pytest

from controller.storage.designfile import save_design
from msmpc.formats.plantfile import load_plant, plant_of_design
from plant_sim.simulator import Simulator
from plant_sim.spec import Chain, PlantSpec
from protocol.errors import InputError
from tests.designs import design_of, innovation_model

MODEL = "[inputs.u]\n[outputs.y]\n[model]\nA = [[0.9]]\nB = [[1]]\nC = [[1]]\n"
FAULT = "[[faults]]\nkind = "


@pytest.mark.parametrize(
    ("text", "parts"),
    [
        ("perod = 1", ["perod", "period"]),
        ("period = 0", ["period"]),
        ("period = nan", ["period"]),
        ("[chain]\nmass = [1, 2]", ["chain.mass", "Give 3"]),
        ("[chain]\nmass = inf", ["chain.mass"]),
        ("[chain]\nmasses = 2\nsensor_noise = [[1, 2], [2, 1]]", ["sensor_noise", "not a covariance"]),
        ("[inputs.froce]", ["froce", "force"]),
        ("[inputs.force]\nmin = 1\nmax = 0", ["inputs.force.min", "Swap"]),
        ("[inputs.force]\nmax = 1\nsafe = 2", ["inputs.force.safe"]),
        ("[inputs.force]\ndead_time = 0.7", ["dead_time", "nearest is 0.5"]),
        ("[outputs.x1]\nsetpoint = [[2, 0], [1, 0]]", ["setpoint", "do not rise"]),
        (MODEL + "[chain]", ["either"]),
        (MODEL.replace("B = [[1]]", "B = [[1, 2]]"), ["model.B", "Give 1"]),
        (MODEL.replace("[outputs.y]", "[outputs.u]"), ["outputs.u", "own name"]),
        (MODEL.replace("[outputs.y]", "[outputs.time]"), ["outputs.time"]),
        (MODEL.replace("[outputs.y]", ""), ["outputs", "there is none"]),
        (MODEL.replace("0.9", "1e4") + "continuous = true", ["model", "overflow"]),
        (MODEL + FAULT + '"mass"\nfactor = 2', ["only a chain"]),
        (FAULT + '"los"', ["kind", "loss"]),
        ("[[faults]]\nsize = 1", ["kind"]),
        (FAULT + '"bias"', ["size"]),
        (FAULT + '"loss"\nrate = 2', ["rate"]),
        (FAULT + '"loss"\nstart = 2\nend = 1', ["end", "not after"]),
        (FAULT + '"dropout"\nsignal = "force"', ["signal", "x1"]),
        (FAULT + '"saturation"', ["neither min nor max"]),
    ],
)
def test_a_faulty_plant_file_is_refused_with_its_key_and_cause(tmp_path, text, parts):
    path = tmp_path / "plant.toml"
    path.write_text(text)
    with pytest.raises(InputError) as caught:
        load_plant(path)
    place, _, message = str(caught.value).partition(": ")
    assert place == str(path) and all(part in message for part in parts), message


@pytest.mark.parametrize("content", [b"", b" \r\n", b"\xef\xbb\xbf", b"# period = 2\n", bytes(4096)], ids=len)
def test_a_file_without_settings_is_refused(tmp_path, content):
    (tmp_path / "plant.toml").write_bytes(content)
    with pytest.raises(InputError, match="the file is empty"):
        load_plant(tmp_path / "plant.toml")


def test_a_chain_without_settings_is_the_default_chain(tmp_path):
    (tmp_path / "plant.toml").write_text("[chain]")
    assert load_plant(tmp_path / "plant.toml") == PlantSpec(chain=Chain())


def test_a_design_starts_at_the_mean_of_its_log():
    """That need not be state 0: here the second state rests at 6."""
    model = replace(
        innovation_model([[0.5, 1], [0, 0.5]], [[0], [1]], [[1, 0]], 1e-8, 1e-8), drift=np.array([-6.0, 3.0])
    )
    plant = Simulator(plant_of_design(design_of(model, {"inputs": {"u": {}}, "outputs": {"y": {"setpoint": 0}}})))
    for _ in range(5):
        plant.advance({"u": 0})
        assert plant.measured["y"] == pytest.approx(0, abs=0.01)


def test_a_design_file_is_its_model_with_its_noise_and_input_limits(tmp_path):
    model = innovation_model([[0.8, 0.2], [0, 0.5]], [[0], [1]], [[1, 0]], process=0.01)
    tables = {"inputs": {"u": {"min": 1, "max": 3}}, "outputs": {"y": {"setpoint": 1}}}
    save_design(design_of(model, tables), tmp_path / "design.bin")
    spec = load_plant(tmp_path / "design.bin")
    assert (spec.period, spec.inputs["u"].limits, spec.inputs["u"].safe) == (0.5, (1, 3), 1)
    plant, state, innovations = Simulator(spec), np.zeros(2), []
    for u in np.random.default_rng(0).uniform(1, 3, 3000):
        innovations.append(plant.measured["y"] - model.C @ state)
        state = model.A @ state + model.B[:, 0] * u + model.K @ innovations[-1]
        plant.advance({"u": u})
    assert np.mean(np.square(innovations)) == pytest.approx(model.S[0, 0], rel=0.08)


def test_a_truncated_design_is_told_by_its_first_bytes(tmp_path):
    (tmp_path / "design.bin").write_bytes(b"PK\x03\x04" + bytes(100))
    with pytest.raises(InputError) as caught:
        load_plant(tmp_path / "design.bin")
    assert "plain text" not in str(caught.value)
