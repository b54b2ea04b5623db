import pytest

from sionna_odemmse.kernels.decoding import launch


@pytest.fixture
def decodings(monkeypatch):
    """The number of codewords in each run of the decoder's kernel."""
    seen, run = [], launch.run
    monkeypatch.setattr(launch, "run", lambda *args: seen.append(len(args[3])) or run(*args))
    return seen
