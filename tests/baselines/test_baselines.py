"""The baselines beyond their recursions, which `layers/test_cost.py` holds to plain ones."""

import ast
import importlib.util
import inspect
import shutil

import keras
import numpy as np
import pytest
from scipy.sparse import linalg

import sionna_odemmse
from benchmarks.samples import draw, scenario
from sionna_odemmse import baselines, ops

from ..table import LAYERS, assert_close, make

NAMES = [name for name, kind in LAYERS.items() if kind.__name__ in baselines.__all__]
each_baseline = pytest.mark.parametrize("name", NAMES)


@each_baseline
def test_a_copy_of_the_file_works_with_public_names_alone(name, tmp_path):
    kind, data = LAYERS[name], draw(3, 8, 5, 0.3)
    file = shutil.copy(inspect.getfile(kind), tmp_path / "mine.py")
    for node in ast.walk(ast.parse(file.read_text("utf-8"))):
        if isinstance(node, ast.ImportFrom) and (node.level or "sionna" in node.module):
            assert node.module == "sionna_odemmse"
            assert {x.name for x in node.names} <= set(sionna_odemmse.__all__)
        elif isinstance(node, ast.Attribute):
            assert node.attr == "__init__" or not node.attr.startswith("_")
            assert ast.unparse(node.value) != "ops" or node.attr in ops.__all__
    spec = importlib.util.spec_from_file_location("mine", file)
    spec.loader.exec_module(module := importlib.util.module_from_spec(spec))
    mine, ours = getattr(module, kind.__name__)(num_bits_per_symbol=4), make(name, "bit")
    np.testing.assert_array_equal(mine(*data.inputs), ours(*data.inputs))
    assert mine.get_config() == ours.get_config() | {"name": mine.name}
    assert keras.saving.get_registered_object(f"sionna_odemmse>{kind.__name__}") is kind


@pytest.mark.parametrize("precondition", [False, True])
def test_each_step_of_cg_is_scipys(precondition):
    y, h, _ = (x[0] for x in draw(6, 8, 1, 0.3, dtype=complex).inputs)
    a, expected = h.conj().T @ h + 0.3 * np.eye(6), [np.zeros(6)]
    scaling = np.diag(1 / np.diag(a)) if precondition else None
    linalg.cg(a, h.conj().T @ y, maxiter=4, M=scaling, callback=lambda x: expected.append(x.copy()))
    layer = make("cg", num_iter=4, precondition=precondition, precision="double")
    np.testing.assert_allclose(layer.trajectory(y, h, 0.3), expected, 1e-9)


@pytest.mark.parametrize("name", ["cg", "neumann", "gs"])
def test_with_many_steps_a_solver_is_lmmse(name):
    data = draw(3, 40, 30, 0.3)
    assert_close(
        make(name, num_iter=40).estimate(*data.inputs), make("ode").estimate(*data.inputs), 1e-4
    )


@each_baseline
def test_a_trajectory_has_the_estimates_of_fewer_steps(name):
    data = draw(4, 12, 6, 0.3)
    states = make(name, num_iter=3).trajectory(*data.inputs)
    assert len(states) == 4
    for steps in (1, 2, 3):
        assert_close(states[steps], make(name, num_iter=steps).estimate(*data.inputs), 1e-5)


@each_baseline
@pytest.mark.parametrize(("n", "m", "channel"), [(16, 16, "Rayleigh"), (12, 4, "line of sight")])
@pytest.mark.filterwarnings("ignore:.*too far apart")
def test_where_a_method_diverges_its_output_stays_finite(name, n, m, channel):
    for no in (0.0, 1e-3, 100.0):
        data = draw(n, m, 20, no, h=scenario(channel, 20, n, m))
        layer = make(name, "bit", num_iter=300)
        assert np.isfinite(layer(*data.inputs)).all()
        assert np.isfinite(layer.estimate(*data.inputs)).all()


@pytest.mark.parametrize(
    ("name", "options", "message"),
    [
        ("cg", {"num_iter": None}, "`num_iter` must be an integer"),
        ("gs", {"num_iter": 0}, "`num_iter` must be at least 1"),
        ("cg", {"precondition": "yes"}, "`precondition` must be True or False"),
        ("amp", {"damping": 0}, "`damping` must be above 0 and at most 1"),
        ("amp", {"bits": None}, "needs `num_bits_per_symbol` or `constellation`"),
        ("admm", {"bits": None}, "needs `num_bits_per_symbol` or `constellation`"),
        ("admm", {"penalty": np.nan}, "`penalty` must be a positive number"),
        ("admm", {"eta": 1.0}, "ADMMDetector has no argument `eta`"),
    ],
)
def test_wrong_options(name, options, message):
    with pytest.raises((ValueError, TypeError), match=message):
        make(name, **options)
