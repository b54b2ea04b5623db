"""An argument's name from elsewhere leads to the right one."""

import inspect

import pytest

from sionna_odemmse import MIMOLink, cli, sweep
from sionna_odemmse.sweeps.setup.options import flag
from sionna_odemmse.sweeps.setup.settings import OPTIONS

LINK, SWEEP = (set(inspect.signature(x).parameters) for x in (MIMOLink.__init__, sweep))


@pytest.mark.parametrize(
    ("call", "name", "hint"),
    [
        (sweep, "num_bits_per_symbol", "Use `modulation`, with a name: 16qam has 4 bits"),
        (sweep, "num_tx_ant", "Use `num_streams`"),
        (sweep, "antennas", "Use `num_rx_ant`"),
        (sweep, "max_mc_iter", "Use `max_frames`, which counts frames"),
        (sweep, "quiet", "Use `progress`"),
        (sweep, "channel_file", "load_channels"),
        (sweep, "target_rate", "the table and the summary"),
        (sweep, "tx_cor", "Did you mean 'tx_corr'"),
        (MIMOLink, "modulation", "Use `num_bits_per_symbol`"),
        (MIMOLink, "streams", "Use `num_streams`"),
        (MIMOLink, "ebno_db", "belongs to the call"),
        (MIMOLink, "seed", "config.seed"),
    ],
)
def test_in_python(call, name, hint):
    with pytest.raises(TypeError, match=f"{call.__name__} has no argument `{name}`. .*{hint}"):
        call(**{name: 4})


@pytest.mark.parametrize("name", sorted(LINK - SWEEP - {"self"}))
def test_a_sweep_explains_every_argument_of_a_link(name):
    with pytest.raises(TypeError, match=f"`{name}`. (?!Did you mean)"):
        sweep(**{name: 4})


def test_the_command_line_gives_the_flag_for_every_name_in_python(capsys):
    renamed = {x.name: flag(x) for x in OPTIONS if flag(x) != f"--{x.name}"}
    for name, right in (renamed | {"num-bits-per-symbol": "--modulation"}).items():
        assert cli.main(["sweep", f"--{name}", "4"]) == 2
        assert f"Use {right}" in capsys.readouterr().err


def test_values_that_belong_to_another_argument():
    with pytest.raises(ValueError, match=r"Leave it out\. Use `modulation`"):
        sweep(["rkcd:num_bits_per_symbol=2"])
    with pytest.raises(ValueError, match=r"load_channels, or .* --channel-file"):
        sweep(channel="h.npy")
