"""Peak memory and time of `jp.monte_carlo` against the number of members.

    python -m experiments.benchmarks.monte_carlo_scale [MEMBERS ...]

By default 1e7 and 1e8. Each size runs in a process of its own, whose peak resident memory is reported, and the
time includes compiling. The model is ten steps of noisy exponential growth, so every statistic has a closed form.
"""

import argparse
import math
import time

from experiments.benchmarks.harness import fresh_process, peak_mib

STEPS = 10
GROWTH = 0.02
NOISE = 0.2


def measure(members: int) -> dict[str, float]:
    import jax.numpy as jnp
    from scipy import stats

    import jaxpop as jp

    model = jp.Map(lambda s, p, t, w: s.N * jnp.exp(GROWTH + NOISE * w.e), {"N": 1.0}, noise="e", positive="N")
    began = time.perf_counter()
    result = jp.monte_carlo(model, jp.sample(members), time=STEPS, events={"halved": lambda s, p: s.N < 0.5})
    seconds = time.perf_counter() - began
    result = result.squeeze()
    law = stats.lognorm(NOISE * math.sqrt(STEPS), scale=math.exp(GROWTH * STEPS))
    return {
        "counted": int(result.status_count.sum()),
        "seconds": seconds,
        "MiB": peak_mib(),
        "mean": float((result["mean"] - law.mean()) / (law.std() / math.sqrt(members))),
        "quantiles": float(abs(result.quantiles / law.ppf(result.level) - 1).max()),
        "bound": float((result.quantiles_error / result.quantiles).max()),
    }


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("members", nargs="*", type=float, default=[1e7, 1e8])
    print("| Members | Seconds | Peak MiB | Mean, off by standard errors | Worst quantile, off by | Its stated bound |")
    print("|---|---|---|---|---|---|")
    for members in parser.parse_args().members:
        with fresh_process() as process:
            row = process.submit(measure, int(members)).result()
        print("| {counted:,} | {seconds:.1f} | {MiB:.0f} | {mean:+.2f} | {quantiles:.1e} | {bound:.1e} |".format(**row))


if __name__ == "__main__":
    main()
