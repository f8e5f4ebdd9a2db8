"""A decoder-only transformer for real-valued series. Its wrapper computes the loss."""

from x_transformers import ContinuousAutoregressiveWrapper, ContinuousTransformerWrapper, Decoder

from ecosystem.case import Case, Reading, only_step
from ecosystem.common import fields, in_lightning

CHANNELS = 3
SERIES = fields(72, CHANNELS, 9).mT.contiguous()


def decoder():
    layers = Decoder(dim=16, depth=1, heads=2, rotary_pos_emb=True)
    return ContinuousAutoregressiveWrapper(
        ContinuousTransformerWrapper(
            dim_in=CHANNELS, dim_out=CHANNELS, max_seq_len=8, attn_layers=layers
        )
    )


def read(step):
    past, following = step.batch["series"][:, :-1], step.batch["series"][:, 1:]
    predictions = step.result("network.net.forward")
    return [Reading([past], following, predictions, only_step(following, -1))]


CASES = [
    Case(
        "Decoder",
        "Causal: the target is the input, one step on; rotary positions",
        in_lightning(decoder, lambda network, batch: network(batch["series"]), series=SERIES),
        read,
        CHANNELS,
        ["network.net.forward"],
    )
]
