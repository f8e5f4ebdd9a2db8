"""TabM, an ensemble for tables. Its members train apart, and their mean is evaluated."""

from tabm import TabM
from torch.nn import functional

from ecosystem.case import Case, Reading
from ecosystem.common import CARDINALITIES, in_lightning, indicators, mixed_table

MEMBERS = 4


def ensemble():
    return TabM.make(
        n_num_features=5, cat_cardinalities=CARDINALITIES, d_out=1, k=MEMBERS, d_block=16
    )


def each_member(network, batch):
    predictions = network(batch["numbers"], batch["categories"]).squeeze(-1)
    return functional.mse_loss(predictions.flatten(), batch["y"].repeat_interleave(MEMBERS))


def mean_of_members(network, batch):
    predictions = network(batch["numbers"], batch["categories"]).squeeze(-1)
    return functional.mse_loss(predictions.mean(1), batch["y"])


def read(step):
    """The baseline may get a training pair once, or once for each member."""
    inputs = [step.batch["numbers"], *indicators(step.batch["categories"])]
    targets, members = step.batch["y"], step.result("network.forward")
    once = Reading(inputs, targets, members.mean(1))
    if not step.module.training:
        return [once, once]
    *inputs, targets = (part.repeat_interleave(MEMBERS, 0) for part in [*inputs, targets])
    return [once, Reading(inputs, targets, members.flatten())]


CASES = [
    Case(
        "TabM",
        "Four members, each with its own loss; validation on their mean",
        in_lightning(ensemble, each_member, mean_of_members, **mixed_table()),
        read,
        1,
        ["network.forward"],
    )
]
