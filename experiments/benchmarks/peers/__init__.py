"""One module per tool. Each has `prepare(work)`, which returns a function that does the work and gives the answer."""

MODULES = {
    "jaxpop": "own",
    "without positive=": "own_unlogged",
    "plain JAX": "plain_jax",
    "diffrax": "with_diffrax",
    "Numba": "with_numba",
    "C": "with_c",
    "pynamicalsys": "with_pynamicalsys",
    "pyBasin": "with_pybasin",
}
