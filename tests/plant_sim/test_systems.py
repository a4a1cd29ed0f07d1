import numpy as np
import pytest
from scipy import signal

from plant_sim.systems import discrete_matrices
from protocol.errors import InputError

control = pytest.importorskip("control")
s = control.tf("s")


def matrices(system, period=0.5, inputs=1, outputs=1):
    return discrete_matrices(system, period, list("uvw"[:inputs]), list("xyz"[:outputs]))


def step_response(A, B, C, steps=30):
    state, rows = np.zeros(B.shape), []
    for _ in range(steps):
        state = A @ state + B
        rows.append(C @ state)
    return np.array(rows)


def exact_response(entry, period, steps=30):
    return control.step_response(entry, period * np.arange(steps + 1)).outputs[1:]


LAG = 6 / ((s + 1) * (s + 2))


@pytest.mark.parametrize(
    "system",
    [
        LAG,
        control.ss(LAG),
        control.c2d(LAG, 0.5),
        control.c2d(control.ss(LAG), 0.5),
        signal.lti([6], [1, 3, 2]),
        signal.lti([], [-1, -2], 6),
        signal.lti([6], [1, 3, 2]).to_ss(),
        signal.lti([6], [1, 3, 2]).to_ss().to_discrete(0.5),
        signal.dlti(*(getattr(control.c2d(control.ss(LAG), 0.5), name) for name in "ABCD")),
    ],
    ids=lambda system: type(system).__name__,
)
def test_every_form_of_a_system_gives_its_step_response(system):
    assert step_response(*matrices(system))[:, 0, 0] == pytest.approx(exact_response(LAG, 0.5))


@pytest.mark.parametrize("system", [(3 * s + 1) / (s + 1), control.tf(2, 1), control.ss([], [], [], [[2.0]])])
def test_a_continuous_direct_term_shows_in_the_next_reading(system):
    assert step_response(*matrices(system))[:, 0, 0] == pytest.approx(exact_response(system, 0.5))


@pytest.mark.parametrize("discrete", [False, True])
@pytest.mark.parametrize(
    ("entries", "period", "order"),
    [
        ([[1 / (s * (s + 1)), 2 / (s * (s + 3))], [0 * s, 1 / (s + 2)]], 0.5, 4),
        ([[1 / (s - 0.1)], [3 / ((s - 0.1) * (s + 1))]], 0.5, 2),
        ([[1e6 / ((2400 * s + 1) * (300 * s + 1)), 1 / (2500 * s + 1)], [1e-6 / (s + 1), 1e-5 / (900 * s + 1)]], 60, 5),
    ],
)
def test_a_matrix_of_transfer_functions_has_each_shared_pole_once(entries, period, order, discrete):
    given = [
        [control.c2d(entry, period) if discrete and entry.num[0][0].any() else entry for entry in row]
        for row in entries
    ]
    parts = ([[getattr(entry, part)[0][0] for entry in row] for row in given] for part in ("num", "den"))
    A, B, C = matrices(control.tf(*parts, period * discrete), period, len(entries[0]), len(entries))
    assert len(A) == order
    for (i, j), entry in np.ndenumerate(np.array(entries, dtype=object)):
        assert step_response(A, B, C)[:, i, j] == pytest.approx(exact_response(entry, period), rel=1e-6, abs=1e-13)


@pytest.mark.parametrize(
    ("system", "cause"),
    [
        (control.c2d(LAG, 0.1), "its sampling time is 0.1 s, but the period is 0.5 s"),
        (control.c2d(LAG, 0.5, "tustin"), "D is not zero"),
        (s + 1, "improper"),
        (control.ss(-1, [[1, 1]], 1, 0), "has 2 inputs. Give it 1"),
        (signal.lti([[1], [2]], [1, 1]), "has 2 outputs. Give it 1"),
        (signal.lti([[np.nan]], [[1]], [[1]], [[0]]), "not finite"),
        (1 / (s - 1e4), "overflow"),
        (0 * LAG, "no input has any effect"),
        (control.frd(LAG, [1, 2]), "not a linear system"),
        ("G", "str is not a linear system"),
    ],
)
def test_an_unusable_system_is_refused(system, cause):
    with pytest.raises(InputError, match=f"^plant: .*{cause}"):
        matrices(system)
