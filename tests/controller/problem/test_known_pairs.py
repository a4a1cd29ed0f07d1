"""What the engineer knows of a pair is read as ranges, is checked, and survives the design file."""

import math
import tomllib

import pytest

from controller.problem.known import KnownPair, Range, known_pairs
from controller.storage.designfile import fingerprint, load_design, save_design
from msmpc.designing import as_problem
from protocol.errors import InputError
from tests.designs import design_of, innovation_model

SIGNALS = "[data]\n[inputs.steam]\n[inputs.reflux]\n[disturbances.feed]\n[outputs.top]\n[outputs.purity]\n"


def table(lines, drive="steam", output="purity"):
    return f'[[model.known]]\ninput = "{drive}"\noutput = "{output}"\n{lines}\n'


def read(*tables):
    return known_pairs(as_problem(tomllib.loads(SIGNALS + "".join(tables))))


def test_every_value_becomes_a_range():
    first, second, third = read(
        table("gain = [0.2, inf]\ndead_time = 600\ntime_constants = [2400, [100, inf], 0]"),
        table("gain = 0", "feed", "top"),
        table("gain = [-inf, 0]\ndead_time = [-inf, 5]\ntime_constants = 30\nintegrating = true", "reflux"),
    )
    assert first == KnownPair(0, 1, 0, (0.2, math.inf), (600, 600), ((2400, 2400), (100, math.inf)), None)
    assert second == KnownPair(1, 0, 2, (0, 0), None, None, None)
    assert third == KnownPair(2, 1, 1, (-math.inf, 0), (0, 5), (Range(30, 30),), True)
    assert [pair.no_effect for pair in (first, second, third)] == [False, True, False]
    assert read(table("time_constants = []"))[0].time_constants == ()


@pytest.mark.parametrize(
    ("tables", "message"),
    [
        ([table("gain = 1", "stem")], r'known\[1\].input: unknown signal. Did you mean "steam"'),
        ([table("gain = 1", "purity", "steam")], r"known\[1\].input: .* is an output"),
        ([table("gain = 1", "steam", "feed")], r"known\[1\].output: .* is not an output"),
        ([table("gain = 1"), table("dead_time = 1")], r"known\[2\]: table 1 is about this pair too"),
        ([table("gain = [-1, -2]")], r"gain: \[-1, -2\] is an empty range"),
        ([table("gain = inf")], "gain: inf is not a finite number"),
        ([table("gain = [inf, inf]")], r"gain\[1\]: inf is not a finite number"),
        ([table("gain = [1, 2, 3]")], "gain: a list of 3 is not allowed here"),
        ([table("time_constants = [5, inf]")], r"time_constants\[2\]: inf is not a finite number"),
        ([table("time_constants = [5, [-1, 3]]")], "time_constants: -1 is not a time"),
        ([table(f"time_constants = {[1] * 11}")], "the limit is 10"),
        ([table("dead_time = -3")], "dead_time: -3 is not a time"),
        ([table("time_constant = 3")], 'Did you mean "time_constants"'),
        ([table("gain = 0\nintegrating = true")], "Give the slope"),
        ([table("gain = 0"), table("gain = 0", output="top")], '"steam" moves no output'),
    ],
)
def test_a_fault_is_named(tables, message):
    with pytest.raises(InputError, match=message):
        read(*tables)


def test_open_ends_survive_the_design_file_and_count_in_its_fingerprint(tmp_path):
    def designed(*gains):
        known = [{"input": "u", "output": "y", "gain": gain} for gain in gains]
        tables = {"inputs": {"u": {}}, "outputs": {"y": {"setpoint": 0}}, "model": {"known": known}}
        return design_of(innovation_model([[0.8]], [[0.2]], [[1]]), tables | {"control": {"promise": "plan"}})

    design = designed([0.2, math.inf])
    save_design(design, tmp_path / "d.npz")
    loaded = load_design(tmp_path / "d.npz")
    assert known_pairs(loaded.problem)[0].gain == (0.2, math.inf)
    assert fingerprint(loaded) == fingerprint(design)
    assert len({fingerprint(one) for one in (design, designed([-math.inf, 0.2]), designed())}) == 3
