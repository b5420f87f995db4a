"""How much `paper` depends on its seed, with and without restarts, on IB3 of the simulated example study.

python benchmarks/restarts.py [--seeds 4] [--restarts 10]
"""

import argparse
import time

import bayes_agglo as ba
from bayes_agglo.estimation.copula_fit import DEFAULT_COPULAS
from bayes_agglo.estimation.fit_settings import FitSettings, Particles, common_window
from bayes_agglo.estimation.marginal_fit import DEFAULT_FAMILIES
from bayes_agglo.estimation.paper.procedure import fit_paper
from bayes_agglo.simulation import published_truths
from bayes_agglo.support.seeds import stream


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--seeds", type=int, default=4)
    parser.add_argument("--restarts", type=int, choices=range(2, 101), metavar="N", default=10)
    options = parser.parse_args()
    study, truth = ba.example_study(), published_truths()["IB3"].parameters
    print(f"truth: a = {truth['a']:.3f}, b = {truth['b']:.3f}")
    for seed in range(1, options.seeds + 1):
        window = common_window(study, None)
        settings = FitSettings(seed, DEFAULT_FAMILIES, DEFAULT_COPULAS, "published", window, 0, options.restarts)
        start = time.process_time()
        best = fit_paper(Particles.of(study["IB3"], settings), settings, stream(seed, "paper", "IB3"))
        single, all_b = best.restarts[0], [run.b for run in best.restarts]  # the first run is the fit without restarts
        print(
            f"seed {seed}: one run a = {single.a:.3f}, b = {single.b:.3f}; "
            f"best of {options.restarts} a = {best.a:.3f}, b = {best.b:.3f}; "
            f"the runs' b from {min(all_b):.3f} to {max(all_b):.3f}; "
            f"{time.process_time() - start:.0f} CPU seconds",
            flush=True,
        )


if __name__ == "__main__":
    main()
