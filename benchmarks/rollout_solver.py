"""Check the simulators against APEBench's own: python benchmarks/rollout_solver.py [--quick]

It needs `pip install exponax`, which linbench does not depend on. Both solvers start from the same
states, in float64. The table gives the largest difference, as a share of the largest value.
"""

import argparse
import importlib.util

import numpy as np

from linbench.data import dynamics


def steppers():
    """With the difficulties that define APEBench's scenarios."""
    import jax

    jax.config.update("jax_enable_x64", True)
    from exponax.stepper import generic

    return {
        "burgers": generic.DifficultyConvectionStepper(
            1,
            dynamics.POINTS,
            linear_difficulties=(0, 0, 1.5),
            convection_difficulty=1.5,
            conservative=True,
        ),
        "kuramoto-sivashinsky": generic.DifficultyGradientNormStepper(
            1,
            dynamics.POINTS,
            linear_difficulties=(0, 0, -1.2, 0, -15),
            gradient_norm_difficulty=6,
        ),
    }


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--quick", action="store_true", help="a few steps, to see that it runs")
    steps = 5 if parser.parse_args().quick else 100
    if importlib.util.find_spec("exponax") is None:
        print("Nothing was checked: pip install exponax first.")
        return
    print(f"| Equation | After 1 step | After {steps} steps |\n|---|---|---|")
    for name, stepper in steppers().items():
        equation = dynamics.EQUATIONS[name]
        start = dynamics.initial_states(3, np.random.default_rng(0))
        ours = dynamics.evolve(equation, start, equation.warm_up + steps)[:, -steps - 1 :]
        theirs = [ours[:, 0]]
        for _ in range(steps):
            theirs.append(np.concatenate([stepper(state[None]) for state in theirs[-1]]))
        shares = np.abs(ours - np.stack(theirs, axis=1)).max(axis=(0, 2)) / np.abs(ours).max()
        print(f"| {name} | {shares[1]:.1e} | {shares[-1]:.1e} |")


if __name__ == "__main__":
    main()
