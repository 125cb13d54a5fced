"""One module per tool. Each has `prepare(work)`, which returns a function that does the work and gives the answer."""

MODULES = {
    "jaxpop": "own",
    "without positive=": "own_unlogged",
    "earlier release": "own_earlier",
    "jaxpop on the CPU": "own_on_cpu",
    "regimes": "own_regimes",
    "plain JAX": "plain_jax",
    "JAX and NumPy": "plain_jax_jobs",
    "diffrax": "with_diffrax",
    "Numba": "with_numba",
    "Numba, told the attractors": "with_numba_basins",
    "C": "with_c",
    "CUDA": "with_cuda",
    "pynamicalsys": "with_pynamicalsys",
    "pyBasin": "with_pybasin",
}
