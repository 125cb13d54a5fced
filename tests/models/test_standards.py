import numpy as np
from numpy.testing import assert_allclose

import jaxpop as jp
from jaxpop import models
from tests.models.rules import applied, start


def test_one_species():
    assert_allclose(applied(models.malthus(P=3, b=0.5, d=0.1)), 1.2)
    assert_allclose(applied(models.verhulst(P=3, b=0.5, d=0.1, c=0.1)), 0.3)
    assert_allclose(applied(models.ricker(N=3, r=2, K=6)), 3 * np.e)


def test_the_flour_beetle_equilibrium():
    final = jp.simulate(models.flour_beetle(c_pa=0.0047, mu_a=0.007729), time=5000).final
    assert_allclose(final, [22.753, 18.077, 384.272], atol=1e-3)


def test_the_rosenzweig_macarthur_equations():
    N, P = 2.0, 0.7
    expected = [0.8 * N * (1 - N / 15) - 2.5 * N * P / (N + 1), 1.25 * N * P / (N + 1) - 0.4 * P]
    assert_allclose(applied(models.rosenzweig_macarthur(N=N, P=P, K=15)), expected)


def test_generalised_lotka_volterra_takes_its_size_from_its_arrays():
    assert_allclose(applied(models.generalised_lotka_volterra(x=[2, 3], r=[1, -1], A=[[0, -1], [2, 0]])), [-4, 9])
    chaotic = models.generalised_lotka_volterra()
    # Its start is the published equilibrium, to four digits.
    assert_allclose(np.linalg.solve(chaotic.params["A"], -chaotic.params["r"]), start(chaotic), atol=1e-4)
    assert models.generalised_lotka_volterra(50).layout.size == 50


def test_kolmogorov_rates_are_periodic_and_take_vectors():
    model = models.kolmogorov(3, 1, d=[1, 2, 3], beta=[1, 1, 1], x=1, y=1, a_swing=2, alpha_swing=1, T=8)
    assert model.period() == 8 and model.params["d"].shape == (3, 1)
    assert_allclose(applied(model, 10.0) - applied(model, 0.0), [2, 2, 2, -1])
    assert not models.kolmogorov(example=1).uses_time and models.kolmogorov(example=1, a_swing=0.1).uses_time
