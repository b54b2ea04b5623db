"""What the traced graphs hold, which is why the layers are fast and small."""

import math

import pytest
import tensorflow as tf

from sionna_odemmse.backend import ops

from ..table import LAYERS, make

DECOMPOSITIONS = {"Cholesky", "MatrixInverse", "MatrixSolve", "SelfAdjointEigV2", "Svd", "Qr", "Lu"}


def operations(layer, y_shape, h_shape):
    """Every operation, also those inside loops and branches."""
    specs = (tf.TensorSpec(shape, tf.complex64) for shape in (y_shape, h_shape))
    graph = tf.function(lambda y, h: layer(y, h, no=0.1)).get_concrete_function(*specs).graph
    definition = graph.as_graph_def(add_shapes=True)
    inner = (node for function in definition.library.function for node in function.node_def)
    return [*definition.node, *inner]


@pytest.mark.enough(n=[4])
@pytest.mark.parametrize("name", ["rkcd", "sor", "ode"])
@pytest.mark.parametrize(("n", "m"), [(4, 16), (60, 80)])
def test_only_the_direct_solver_decomposes(name, n, m, monkeypatch):
    """The exceptions are the guards against rounding, in branches that no ordinary batch takes."""
    monkeypatch.setattr(ops, "rarely", lambda mask, if_any, otherwise: otherwise())
    found = {node.op for node in operations(make(name), [9, m], [9, m, n])} & DECOMPOSITIONS
    assert found == ({"Cholesky"} if name == "ode" else set())


@pytest.mark.enough(name=["rkcd", "oamp"], n=[12])
@pytest.mark.parametrize(
    ("name", "n", "m"), [*((name, 12, 20) for name in LAYERS if name != "tode"), ("rkcd", 40, 50)]
)
def test_a_shared_channel_is_never_repeated(name, n, m):
    channels, vectors = 3, 1000
    nodes = operations(make(name, bits=2), [channels, vectors, m], [channels, 1, m, n])
    shapes = (shape for node in nodes for shape in node.attr["_output_shapes"].list.shape)
    largest = max(math.prod(max(axis.size, 1) for axis in shape.dim) for shape in shapes)
    assert channels * vectors * m <= largest < channels * vectors * n * n


@pytest.mark.enough(name=["rkcd"])
@pytest.mark.parametrize(
    ("name", "few", "many"),
    [(name, {"num_iter": 5}, {"num_iter": 500}) for name in ("rkcd", "sor", "oamp")]
    + [("ode", *({"solver": "euler", "step_size": 1e-3, "t": t} for t in (0.005, 0.5)))],
)
def test_the_graph_does_not_grow_with_the_iterations(name, few, many):
    short, long = (operations(make(name, **options), [9, 8], [9, 8, 4]) for options in (few, many))
    assert len(short) == len(long)
