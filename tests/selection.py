"""The cases that run by default. The others are marked as a `variant`, and as `slow`.

Of a product of parameters, the default tests take each value once. `ENOUGH` narrows that further
for costly tests, mostly those of code that all layers share.
"""

import collections
from fnmatch import fnmatch

import hypothesis
import pytest

from sionna_odemmse.backend import environment

TORCH = environment.NAME == "torch"


def layers(*names):
    return {"name": names}


class Without:
    """All values but these."""

    def __init__(self, *values):
        self.values = values

    def __contains__(self, value):
        return value not in self.values


EAGER, KERNEL = {"mode": ["eager"]}, {"path": ["kernel"]}
# A pattern for a test's file and name, and the values of its parameters that suffice. Where two
# rows name a parameter, the later holds.
ENOUGH = {
    "backend/test_export.py::test_a_saved_model_*": {"process": ["this"]},
    "backend/test_export.py::test_inside_maps_and_loops": {"apply": ["dataset"]},
    "backend/test_export.py::test_other_kinds_*": {"kind": ["forward", "second"]},
    "backend/test_graphs.py::test_a_shared_channel_*": {**layers("rkcd", "oamp"), "n": [12]},
    "backend/test_graphs.py::test_only_the_direct_solver_decomposes": {"n": [4]},
    "backend/test_graphs.py::test_the_graph_does_not_grow_*": layers("rkcd"),
    "backend/test_internals.py::test_a_layer_keeps_its_result_*": {"mode": ["graph"]},
    "backend/test_tensor_float.py::test_a_recent_gpu_*": {**layers("ode", "rkcd"), "options": [{}]},
    "circuit/test_mesh.py::test_the_published_errors": {"n": [16]},
    "circuit/test_optics.py::test_an_unstable_loop_*": KERNEL,
    "circuit/test_optics.py::test_both_paths_agree": {
        "case": ["settled", "schedule", "own steps", "settling"],
        "precision": ["single"],
    },
    "circuit/test_optics.py::test_gradients_pass_*": {"flow": ["settled"], **EAGER},
    "circuit/test_optics.py::test_the_flow_is_scipys_*": {
        "flow": ["at t", "schedule", "Euler"],
        **EAGER,
    },
    "circuit/test_optics.py::test_nearly_flawless_*": {"n": [5]},
    "circuit/test_optics.py::test_the_theory_is_the_layers_mean": layers("ode"),
    "circuit/*::test_analog_noise_under_a_distant_limit_*": {"t": [1.0]},
    "circuit/*::test_gradients_pass_through_saturation": {"options": [{}]},
    "circuit/*::test_in_a_saved_model_*": {"kind": ["linear"]},
    "circuit/*::test_no_eff_counts_the_hardwares_error": {"stores": ["channel"]},
    "circuit/*::test_rounded_weights_give_the_dense_solution": EAGER,
    "circuit/*::test_saturation_settles_*": {"solver": ["exact", "euler"]},
    "circuit/*::test_the_designers_answers_are_tight": {"stores": ["gram"]},
    "circuit/*::test_the_theory_is_the_layers_mean": layers("ode"),
    "cli/test_commands.py::test_help_loads_no_framework": {"words": [["sweep"]]},
    "kernels/test_backward.py::test_a_second_derivative_*": {"case": ["settled", "flow"]},
    "kernels/test_detectors.py::test_a_graph_reads_the_weights_*": layers("rkcd"),
    "kernels/test_detectors.py::test_both_paths_agree": {"precision": ["double"]},
    "kernels/test_detectors.py::test_both_paths_agree_on_a_circuit": {"precision": ["single"]},
    "kernels/test_detectors.py::test_settings_that_fail_*": layers("ode", "rkcd"),
    "kernels/test_detectors.py::test_the_dense_solution_*": {"precision": ["double"]},
    "kernels/test_program.py::test_both_paths_agree": layers("rkcd"),
    "kernels/test_program.py::test_the_defaults_use_it_*": EAGER,
    "layers/test_bad_input.py::test_a_variance_that_sionna_*": layers("ode", "rkcd"),
    "layers/test_bad_input.py::test_the_habits_of_other_blocks_*": layers("ode"),
    "layers/test_bad_input.py::test_wrong_values": layers("ode"),
    "layers/test_blocks.py::test_blocks_are_small_*": {
        "batches": [((11, 3), (3,), (1, 3), (11, 1))]
    },
    "layers/test_convergence.py::test_convergence_counts_*": EAGER,
    "layers/test_convergence.py::test_the_slowest_channels_*": {"max_iter": [30]},
    "layers/test_gradients.py::test_gradients_equal_*": {"noise": ["white"]},
    "layers/test_gradients.py::test_second_derivatives_*": {
        "options": [{"t": 0.2}, {"num_iter": 2}]
    },
    "layers/test_hard_input.py::*": EAGER,
    "layers/test_hard_input.py::test_an_empty_batch_*": {
        "mode": ["eager", "graph"],
        "name": Without("oamp"),
    },
    "layers/test_hard_input.py::test_odd_sizes": {"mode": ["eager", "steps"]},
    "layers/test_impairments.py::test_a_prior_still_helps_*": KERNEL,
    "layers/test_impairments.py::test_the_flow_keeps_its_*": {"path": ["portable"]},
    "layers/test_impairments.py::test_the_gradient_follows_*": layers("oamp", "list"),
    "layers/test_impairments.py::test_the_list_keeps_up_with_k_best_*": {"n": [4]},
    "layers/test_interface.py::test_compiled_with_a_dynamic_batch": layers("ode"),
    "layers/test_keras.py::test_a_saved_model_loads_*": {
        "imports": ["import sionna_odemmse, keras"]
    },
    "layers/test_keras.py::test_complex_constants_*": layers("ode", "list"),
    "layers/test_keras.py::test_functional_model": layers("rkcd", "list"),
    "layers/test_keras.py::test_inside_a_sionna_block": layers("rkcd"),
    "layers/test_modulations.py::test_both_paths_agree_*": {"case": ["ode", "ep", "list"]},
    "layers/test_modulations.py::test_gradients_*": {"case": ["ode", "OAMP-Net2"], **KERNEL},
    "layers/test_ofdm.py::test_as_mimo_detector_of_pusch_receiver": layers("ode"),
    "layers/test_ofdm.py::test_in_ofdm_detector": layers("ode", "list"),
    "layers/test_ofdm.py::test_in_ofdm_equalizer": layers("sor"),
    "layers/test_priors.py::test_a_link_iterates_*": {"output": ["equalized"]},
    "layers/test_priors.py::test_both_paths_agree_*": layers("ode", "oamp", "ep", "list"),
    "layers/test_priors.py::test_certain_priors_*": EAGER,
    "layers/test_priors.py::test_gradients_reach_the_prior_*": layers("ode", "oamp"),
    "layers/test_priors.py::test_in_ofdm_detector_with_prior": layers("ode"),
    "layers/test_priors.py::test_the_other_methods_*": layers("ode", "list"),
    "layers/test_rounding.py::test_a_small_eta_*": {"eta": [0.0], "precision": ["double"]},
    "layers/test_rounding.py::test_a_trajectory_*": {"mode": ["graph"]},
    "layers/test_rounding.py::test_the_gradients_*": {"case": ["ode"], "kind": Without("80 dB up")},
    "layers/test_rounding.py::test_the_second_launch_*": {"options": [{}]},
    "layers/test_settings.py::test_an_assignment_*": {"setting": Without("circuit")},
    "layers/test_soft_output.py::test_ldpc_*": {"n": [4]},
    "layers/test_soft_output.py::test_no_eff_is_calibrated": {"n": [4]},
    "layers/test_special_points.py::*": EAGER,
    "layers/test_special_points.py::test_a_precoder_*": layers("ode", "sor"),
    "layers/test_special_points.py::test_at_a_white_or_diagonal_s": layers("ode", "oamp"),
    "layers/test_special_points.py::test_the_gradient_of_a_white_*": layers("rkcd"),
    "layers/test_special_points.py::test_where_nothing_was_received": layers("ode", "rkcd", "oamp"),
    "solvers/test_error_rates.py::test_nearly_singular_*": layers("rkcd"),
    "solvers/test_error_rates.py::test_ser_is_within_3_percent_of_lmmse": {"n": [4]},
    "solvers/test_linear.py::test_defaults_reach_the_mmse_estimate_*": layers("ode", "rkcd", "sor"),
    "solvers/test_linear.py::test_eigenvectors_have_double_precision": EAGER,
    "solvers/test_linear.py::test_steps_survive_*": {"solver": ["rk4"]},
    "solvers/test_linear.py::test_trajectory_ends_at_the_estimate": layers("ode", "rkcd", "sor"),
    "solvers/test_list_search.py::test_both_paths_agree_*": {"bits": [2, 3]},
    "solvers/test_list_search.py::test_its_llrs_are_honest_*": {"bits": [4]},
    "solvers/test_messages.py::test_ep_has_the_errors_of_sionnas_*": {"kind": ["Rayleigh"]},
    "solvers/test_messages.py::test_oamp_keeps_the_gain_*": {"n": [8]},
}
# Costly tests, each with a default test that shows the same behaviour in a smaller setting.
STAND_INS = {
    "test_a_traced_function_is_later_called_under_xla": "test_inside_maps_and_loops",
    "test_a_graph_of_any_batch_size_has_the_same_gradients": "test_they_are_the_portable_paths",
    "test_a_slightly_low_noise_costs_no_more_codewords_than_it_costs_lmmse": (
        "test_the_list_keeps_up_with_k_best_however_low_the_stated_noise"
    ),
    "test_blocks_serve_a_batch_of_unknown_size": "test_blocks_are_small_and_change_nothing",
    "test_coded_rkcd_loses_under_a_tenth_of_a_decibel": (
        "test_ldpc_loses_under_a_tenth_of_a_decibel"
    ),
    "test_each_kind_of_model_runs_in_a_graph": "test_every_model_has_unit_power",
    "test_after_a_kill": "test_after_ctrl_c",
    "test_at_four_streams_it_is_near_maximum_likelihood": "test_it_is_the_plain_method",
    "test_close_users_lose_no_codewords_and_are_not_called_converged": (
        "test_the_soft_output_is_honest"
    ),
    "test_compiled_gradients_with_a_dynamic_batch": "test_gradients_pass_through_saturation",
    "test_fit_and_load_weights_reach_a_constellations_variable": (
        "test_the_weight_gets_the_mappers_share_of_the_gradient_too"
    ),
    "test_a_variance_for_each_antenna_is_learnt_from_an_equal_start": (
        "test_at_a_white_or_diagonal_s"
    ),
    "test_a_noisy_circuit_is_saved_with_its_generator": "test_a_dynamic_batch_has_the_same_draws",
    "test_the_default_sweep_from_any_folder": "test_options_reach_the_sweep",
    "test_single_precision_loses_at_most_one_digit_more_than_on_the_portable_path": (
        "test_they_are_the_portable_paths"
    ),
    "test_in_sim_ber": "test_a_coded_link_has_a_waterfall",
    "test_passes_gain_as_they_do_for_mmse_pic": "test_trained_oamp_net2_gains_from_passes",
}
# The graphs of these slow tests leave out the branch for nearly singular channels.
ONE_PRECISION = ("tests/layers/*", "*::test_gradients_through_a_reloaded_model*")
# But for these, which compile it for every layer, with gradients, in `fit`, and in a saved model.
WITH_BOTH_PRECISIONS = (
    "*/test_rounding.py::*",
    "*::test_compiled_with_a_dynamic_batch*",
    "*::test_compiled_gradients_with_a_dynamic_batch*",
    "*::test_fit_learns_*rkcd*",
    "*::test_gradients_through_a_reloaded_model*rkcd*",
)


def traces_one_precision(item):
    """Whether a test's graphs do without that branch, which would double the time to compile."""
    one, both = (
        any(fnmatch(item.nodeid, x) for x in patterns)
        for patterns in (ONE_PRECISION, WITH_BOTH_PRECISIONS)
    )
    return not TORCH and one and not both and item.get_closest_marker("slow") is not None


def _parameters(item):
    return item.callspec.params if hasattr(item, "callspec") else {}


def _axes(item):
    """The names and the values of each `parametrize` of a test."""
    for names, values, *_ in (mark.args for mark in item.iter_markers("parametrize")):
        yield tuple(names.split(",") if isinstance(names, str) else names), values


def _place(item):
    """The row that a case takes of each `parametrize`, and of each fixture with parameters."""
    given, axes = _parameters(item), [names for names, _ in _axes(item)]
    axes += [(name,) for name in given if not any(name in names for names in axes)]
    return {(names, *(id(given[x.strip()]) for x in names)) for names in axes}


def _is_enough(item):
    if getattr(item, "originalname", None) in STAND_INS:
        return False
    test, allowed = item.nodeid.removeprefix("tests/").split("[")[0], {}
    for pattern, values in ENOUGH.items():
        allowed |= values if fnmatch(test, pattern) else {}
    return all(x in allowed[name] for name, x in _parameters(item).items() if name in allowed)


def covering(places):
    """A few of the keys of `places`, whose sets together hold all that any of them does."""
    chosen, missing = [], set().union(*places.values())
    while missing or (places and not chosen):
        chosen.append(max(places, key=lambda key: len(places[key] & missing)))
        missing -= places[chosen[-1]]
    return chosen


def _repeats_another_mode(item):
    """PyTorch runs the graph variant eagerly."""
    mode, modes = _parameters(item).get("mode"), dict(_axes(item)).get(("mode",), ())
    return TORCH and (mode == "xla" or (mode == "eager" and "graph" in modes))


def _takes_seconds(item):
    """XLA's compiler does, and so do properties of eager steps."""
    mode = _parameters(item).get("mode")
    return mode == "xla" or (mode == "steps" and hypothesis.is_hypothesis_test(item.function))


def select(items):
    """Marks the cases that do not run by default, and drops those that mean nothing on the line."""
    items[:] = [item for item in items if not _repeats_another_mode(item)]
    tests = collections.defaultdict(list)
    for item in items:
        if _takes_seconds(item):
            item.add_marker(pytest.mark.slow)
        elif not item.get_closest_marker("slow"):
            tests[item.nodeid.split("[")[0]].append(item)
    for cases in tests.values():
        chosen = covering({x: _place(x) for x in cases if _is_enough(x)})
        for item in set(cases) - set(chosen):
            item.add_marker(pytest.mark.slow)
            item.add_marker(pytest.mark.variant)


def suits_either_line(item):
    """Whether a case is a variant that no line skips, and that has no mode of TensorFlow's."""
    if not item.get_closest_marker("variant") or item.get_closest_marker("skipif"):
        return False
    return _parameters(item).get("mode") not in ("graph", "xla")
