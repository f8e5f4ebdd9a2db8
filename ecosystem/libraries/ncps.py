"""A closed-form continuous-time RNN from ncps, which identifies a driven system."""

from ncps.torch import CfC
from ncps.wirings import AutoNCP
from torch.nn import functional

from ecosystem.case import Case, Reading, only_step
from ecosystem.common import fields, in_lightning

FORCING = fields(72, 3, 8).mT.contiguous()
OUTPUT = FORCING[..., :2].cumsum(1).tanh()


def mse(network, batch):
    predictions, _ = network(batch["forcing"])
    return functional.mse_loss(predictions, batch["output"])


def read(step):
    forcing, output = step.batch["forcing"], step.batch["output"]
    return [Reading([forcing], output, step.result("network.forward")[0], only_step(output, -1))]


CASES = [
    Case(
        "CfC",
        "Causal: two outputs at each step, from three other signals",
        in_lightning(lambda: CfC(3, AutoNCP(12, 2)), mse, forcing=FORCING, output=OUTPUT),
        read,
        2,
        ["network.forward"],
    )
]
