"""These tests evaluate few points of many laws, so compiling is their whole cost."""

import jax


def quick_jit(function):
    options = {"xla_backend_optimization_level": 0, "xla_cpu_use_fusion_emitters": False}
    return jax.jit(function, compiler_options=options)
