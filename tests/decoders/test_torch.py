"""The decoder as a PyTorch module: compiled, exported, and on a second device."""

import numpy as np
import pytest
import torch
from sionna.phy.fec.ldpc import LDPC5GEncoder

from sionna_odemmse import LDPC5GDecoder

from ..backend.second_device import emulated, is_there
from ..line import gradient_of, tensor
from .words import LLR, SOFT, both, ours, run


@pytest.mark.parametrize("dynamic", [False, True])
@pytest.mark.parametrize("backend", ["aot_eager", pytest.param("inductor", marks=pytest.mark.slow)])
def test_torch_compile_has_the_kernel_in_one_graph(backend, dynamic, decodings):
    torch.compiler.reset()
    decoder = ours(return_state=True, early_stop=True, num_iter=3, **SOFT)

    def twice(llr):
        return decoder(llr, msg_v2c=decoder(llr)[1])

    compiled = torch.compile(twice, fullgraph=True, backend=backend, dynamic=dynamic)
    for count, decoder.num_iter in ((5, 3), (4, 2)):
        found, expected = (x(tensor(LLR[:count])) for x in (compiled, twice))
        assert all(map(torch.equal, found, expected))
    assert decodings == [5] * 4 + [4] * 4


def test_torch_compile_has_sionnas_gradient():
    torch.compiler.reset()
    decoder, sionnas = both(num_iter=1, **SOFT)
    compiled = torch.compile(decoder, fullgraph=True, backend="aot_eager")
    np.testing.assert_allclose(*(gradient_of(x)(LLR)[0] for x in (compiled, sionnas)), atol=1e-5)


@pytest.mark.filterwarnings("ignore")
def test_a_stored_program_holds_sionnas_loop_and_refuses_an_early_stop():
    decoder, llr = ours(cn_update="minsum", num_iter=2, **SOFT), tensor(LLR)
    recorders = (
        lambda *x: torch.jit.trace(*x, check_trace=False),
        lambda *x: torch.export.export(*x).module(),
    )
    for record in recorders:
        program = record(decoder, (llr,))
        assert "sionna_odemmse::" not in str(program.graph).replace(".decode.", "::")
        np.testing.assert_allclose(run(program, -LLR), run(decoder, -LLR), atol=1e-4)
    decoder.early_stop = True
    for record in recorders:
        with pytest.raises(NotImplementedError, match="early_stop"):
            record(decoder, (llr,))


def test_the_state_dict_is_sionnas():
    decoder, sionnas = both()
    assert decoder.state_dict().keys() == sionnas.state_dict().keys()


@pytest.mark.parametrize("early_stop", [False, True])
def test_on_a_second_device_sionnas_loop_gives_the_same(early_stop, decodings):
    options = {"cn_update": "minsum", "early_stop": early_stop, **SOFT}
    with emulated():
        found = LDPC5GDecoder(LDPC5GEncoder(100, 200), **options)(tensor(LLR - 2))
        assert is_there(found)
        found = found.cpu()
    assert not decodings
    np.testing.assert_allclose(found, run(ours(**options), LLR - 2), atol=1e-2)
