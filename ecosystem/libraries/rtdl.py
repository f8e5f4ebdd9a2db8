"""The FT-Transformer, on a table of numbers and categories."""

from rtdl_revisiting_models import FTTransformer
from torch.nn import functional

from ecosystem.case import Case, Reading
from ecosystem.common import CARDINALITIES, in_lightning, indicators, mixed_table


def transformer():
    return FTTransformer(
        n_cont_features=5,
        cat_cardinalities=CARDINALITIES,
        d_out=1,
        **FTTransformer.get_default_kwargs(n_blocks=1) | {"d_block": 16},
    )


def mse(network, batch):
    predictions = network(batch["numbers"], batch["categories"]).squeeze(-1)
    return functional.mse_loss(predictions, batch["y"])


def read(step):
    inputs = [step.batch["numbers"], *indicators(step.batch["categories"])]
    return [Reading(inputs, step.batch["y"], step.result("network.forward"))]


CASES = [
    Case(
        "FTTransformer",
        "Five numbers and two embedded categories",
        in_lightning(transformer, mse, **mixed_table()),
        read,
        1,
        ["network.forward"],
    )
]
