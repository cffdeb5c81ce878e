"""For each JAX primitive, the parameters that our rules take into account.

A new release of JAX may add a parameter that changes what a primitive computes. So every rule
refuses an equation that has a parameter that is not listed here, unless its value is None.
"""

from jax import lax
from jax.extend.core import JaxprEqn

# These say where or how a value is computed, and not what it is. Types are read from the result.
_HINTS = {"sharding", "out_sharding", "weak_type", "memory_space", "dtype", "new_dtype"}
_INDEXING = "dimension_numbers indices_are_sorted unique_indices mode"
_SCATTER = f"{_INDEXING} update_jaxpr update_consts"
_CHECKPOINT = "jaxpr prevent_cse differentiated policy"
_UNDERSTOOD = {
    "jit": "jaxpr name inline keep_unused donated_invars compiler_options_kvs ctx_mesh "
    "in_shardings out_shardings in_layouts out_layouts",
    "native_call": "body axes",
    "closed_call": "call_jaxpr",
    "eval_jaxpr": "call_jaxpr",
    "call_hi_primitive": "_prim",
    "custom_jvp_call": "call_jaxpr jvp_jaxpr_fun num_consts symbolic_zeros",
    "custom_vjp_call": "call_jaxpr fwd_jaxpr_thunk bwd num_consts out_trees symbolic_zeros",
    "remat2": _CHECKPOINT,
    "checkpoint": _CHECKPOINT,
    "scan": "jaxpr length reverse unroll num_consts num_carry ft_in ft_out",
    "cond": "branches branches_platforms",
    "platform_index": "platforms",
    "pvary": "axes",
    "broadcast_in_dim": "shape broadcast_dimensions",
    "reshape": "new_sizes dimensions",
    "slice": "start_indices limit_indices strides",
    "pad": "padding_config",
    "squeeze": "dimensions",
    "transpose": "permutation",
    "rev": "dimensions",
    "concatenate": "dimension",
    "stack": "axis",
    "unstack": "axis",
    "split": "sizes axis",
    "tile": "reps",
    "dynamic_slice": "slice_sizes",
    "gather": f"{_INDEXING} slice_sizes fill_value",
    **{f"scatter{kind}": _SCATTER for kind in ("", "-add", "-sub", "-mul", "-min", "-max")},
    "iota": "shape dimension",
    "iota_2x32_shape": "shape",
    "reduce_precision": "exponent_bits mantissa_bits",
    "integer_pow": "y",
    "polynomial": "unroll",
    "dot_general": "dimension_numbers preferred_element_type",
    **{f"cum{kind}": "axis reverse" for kind in ("sum", "prod", "max", "min", "logsumexp")},
    "conv_general_dilated": "window_strides padding lhs_dilation rhs_dilation dimension_numbers "
    "feature_group_count batch_group_count preferred_element_type",
    "top_k": "k axis is_stable",
    "device_put": "devices srcs copy_semantics",
    **dict.fromkeys(("argmax", "argmin"), "axes index_dtype"),
    "round": "rounding_method",
    "sort": "dimension is_stable num_keys",
    "name": "name",
    "empty": "shape",
    "while": "cond_jaxpr cond_nconsts body_jaxpr body_nconsts",
    "custom_linear_solve": "const_lengths jaxprs",
    "custom_vmap_call": "call rule in_tree out_tree",
    "lu_pivots_to_permutation": "permutation_size",
    "triangular_solve": "left_side lower transpose_a conjugate_a unit_diagonal",
    "eigh": "lower sort_eigenvalues subset_by_index",
    "eig": "compute_left_eigenvectors compute_right_eigenvectors enable_eigvec_derivs",
    "svd": "full_matrices compute_uv subset_by_index",
    "qr": "pivoting full_matrices",
    **{f"reduce_{kind}": "axes" for kind in ("sum", "prod", "max", "min", "and", "or")},
}
_NAMES = {primitive: _HINTS.union(names.split()) for primitive, names in _UNDERSTOOD.items()}


def unknown_parameter(eqn: JaxprEqn) -> str | None:
    """The name of a parameter that no rule takes into account, if the equation has one."""
    known = _NAMES.get(eqn.primitive.name, _HINTS)
    for name, value in eqn.params.items():
        if not (value is None or name in known or _is_accuracy_hint(name, value)):
            return name
    return None


def _is_accuracy_hint(name: str, value: object) -> bool:
    """Whether the parameter only permits a less accurate result, so that it may be ignored.

    A named algorithm for a product prescribes its rounding, and a `Tolerance` demands a bound that
    we do not check. Neither is a hint.
    """
    if name == "precision" and isinstance(value, tuple):
        return all(isinstance(part, lax.Precision) for part in value)
    return name == "accuracy" and isinstance(value, lax.AccuracyMode)
