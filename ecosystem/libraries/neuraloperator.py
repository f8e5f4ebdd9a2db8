"""neuraloperator's models and losses, in a LightningModule."""

from neuralop import H1Loss, LpLoss, models

from ecosystem.case import Case
from ecosystem.common import System, fields, fit, loaders, read_keys, response

SIDE = 8
X = fields(72, 1, SIDE, SIDE)
SMALL = {"in_channels": 1, "out_channels": 1, "hidden_channels": 8, "n_layers": 2}


def case(name, about, network, loss, validation_loss=None):
    def step(criterion):
        return criterion and (lambda network, batch: criterion(network(batch["x"]), batch["y"]))

    def train(callbacks):
        system = System(network(), step(loss), step(validation_loss))
        fit(system, loaders(x=X, y=response(X)), callbacks)

    return Case(name, about, train, read_keys(["x"], "y"), SIDE**2, ["network.forward"])


def uno():
    return models.UNO(
        **SMALL,
        lifting_channels=8,
        projection_channels=8,
        uno_out_channels=[8, 8],
        uno_n_modes=[[4, 4], [4, 4]],
        uno_scalings=[[0.5, 0.5], [2, 2]],
        channel_mlp_skip="linear",
    )


CASES = [
    case("FNO", "Relative L2 loss", lambda: models.FNO((4, 4), **SMALL), LpLoss(d=2)),
    case(
        "TFNO",
        "Factorised weights; trained on the H1 loss and validated on L2",
        lambda: models.TFNO((4, 4), rank=0.5, **SMALL),
        H1Loss(d=2),
        LpLoss(d=2),
    ),
    case("UNO", "Halves the grid and restores it", uno, LpLoss(d=2)),
]
