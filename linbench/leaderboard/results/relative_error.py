"""Leave out the relative L2 error where targets near zero decide it.

    relative_l2 = mean(‖error‖ / ‖target‖)        each sample is divided by its own target
    nrmse       = √(Σ‖error‖² / Σ‖target‖²)       the whole split is divided once

The two are close unless some targets are far smaller than the others. `relative_l2` then says how
small those are, and little about the model. The baseline's two figures decide, so that a split has
the measure in all rows of a table or in none, and so that a stored result is enough to tell.
"""

from linbench.leaderboard.results.result import Result

# The most that the baseline's relative_l2 may be, as a multiple of its nrmse. On images, fields,
# series and returns it is at most 1.3. On shallow water with a quarter of still basins it is 19
# or more.
MAX_RELATIVE_L2_RATIO = 3.0


def unreliable_metrics(result: Result) -> list[str]:
    """The names of the relative errors that this result must not give, one for each such split."""
    if not result.references or result.rollout is not None:
        return []
    baseline, names = result.references[0].metrics, []
    for key, nrmse in baseline.items():
        if key.endswith("nrmse"):
            name = key.removesuffix("nrmse") + "relative_l2"
            was_left_out = name not in baseline
            if was_left_out or baseline[name] > MAX_RELATIVE_L2_RATIO * nrmse:
                names.append(name)
    return names


def without_unreliable_metrics(result: Result) -> Result:
    """Return the result without those metrics, in its own row and in its references."""
    unreliable = unreliable_metrics(result)

    def kept(metrics: dict[str, float]) -> dict[str, float]:
        return {name: value for name, value in metrics.items() if name not in unreliable}

    references = [it.model_copy(update={"metrics": kept(it.metrics)}) for it in result.references]
    return result.model_copy(update={"metrics": kept(result.metrics), "references": references})
