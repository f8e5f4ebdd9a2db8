"""The published series and fields: their files, and who made them. Listing these needs no torch."""

from typing import NamedTuple

from linbench.data.downloads import PublishedFile

_GITHUB = "https://raw.githubusercontent.com"
_ETT = f"{_GITHUB}/zhouhaoyi/ETDataset/1d16c8f4f943005d613b5bc962e9eeb06058cf07/ETT-small"
_EXCHANGE = (
    f"{_GITHUB}/laiguokun/multivariate-time-series-data/"
    "7f402f185cc2435b5e66aed13a3b560ed142e023/exchange_rate"
)
_DARCY = (
    f"{_GITHUB}/neuraloperator/neuraloperator/"
    "93d3f0633e048c915004cd782cb339acf06e1157/neuralop/data/datasets/data"
)


class Series(NamedTuple):
    """A series on which forecasts are compared."""

    file: PublishedFile
    subject: str
    step: str  # the time between two rows
    channels: int
    credit: str


def _transformer(number: int, sha256: str) -> Series:
    return Series(
        PublishedFile(f"{_ETT}/ETTh{number}.csv", sha256, "forecast"),
        subject=f"six loads and the oil temperature of electricity transformer {number}",
        step="hour",
        channels=7,
        credit='Data by Zhou et al., "Informer", AAAI 2021, under CC BY-ND 4.0: '
        "https://github.com/zhouhaoyi/ETDataset",
    )


SERIES = {
    "etth1": _transformer(1, "f18de3ad269cef59bb07b5438d79bb3042d3be49bdeecf01c1cd6d29695ee066"),
    "etth2": _transformer(2, "a3dc2c597b9218c7ce1cd55eb77b283fd459a1d09d753063f944967dd6b9218b"),
    "exchange": Series(
        PublishedFile(
            f"{_EXCHANGE}/exchange_rate.txt.gz",
            "6a4fbb561dcdee43f071a83badbeec9223a335552278348656738b556f1c2e9d",
            "forecast",
        ),
        subject="the exchange rates of eight currencies",
        step="day",
        channels=8,
        credit="Data by Lai, Chang, Yang and Liu (LSTNet), who state no licence: "
        "https://github.com/laiguokun/multivariate-time-series-data",
    ),
}
LOOKBACK = 720
HORIZONS = (96, 192, 336, 720)

DARCY = {
    name: PublishedFile(f"{_DARCY}/darcy_{name}.pt", sha256, "fields")
    for name, sha256 in {
        "train_16": "0be662acdb1dab7dfd1a1da0b140e97f75cc94f98a14edcf768abe6968b3b418",
        "test_16": "d2b19af9d4a6ae04ba2de54b8ecccc8b89766472faf6ce7f506c0b2a60f69a4c",
        "test_32": "bcbd10622373e94df84a17fcdb72ac4317d76e024c2499d21fd1fd34d0742cfd",
    }.items()
}
DARCY_CREDIT = (
    "Data by the NeuralOperator project, under the MIT licence: "
    "https://github.com/neuraloperator/neuraloperator"
)
