"""The baseline with every form tried: python benchmarks/speed_baseline.py [CASE ...] [--quick]

The error is the test MSE. The darts case needs `pip install darts`.
"""

from functools import partial

import numpy as np
import torch
from contests import Contest, bare_products, main
from linear_networks import trained

from linbench import fit, models
from linbench.data import ForecastDataModule, ShallowWaterDataModule

BEST_EPOCH = 5  # of DLinear on ETTh1's validation split, under a cosine schedule


def splits(make):
    (data := make()).prepare_data()
    return tuple(map(data.split, ("train", "val", "test")))


def test_split(train, val, test):
    return test


def every_form(train, val, test, rank=None):
    return fit(*train, rank=rank, form="auto", val=tuple(val))


def dense_alone(train, val, test, rank=None):
    return fit(*train, rank=rank, ridge="auto")


def products(train, val, test):
    bare_products(*(side.double() for side in train))


def dlinear(train, val, test):
    torch.manual_seed(0)
    network = models.dlinear(models.ModelSpec(*train, rank=train.targets[0].numel()))
    network = trained(network, train, val, BEST_EPOCH, 1e-3)
    return lambda x: network(torch.from_numpy(x))


def darts(train, val, test):
    from darts import TimeSeries
    from darts.models import LinearRegressionModel

    (_, lookback, _), horizon = train.inputs.shape, train.targets.shape[1]
    series = torch.cat([train.inputs[:, 0], train.inputs[-1, 1:], train.targets[-1]]).numpy()
    model = LinearRegressionModel(lags=lookback, output_chunk_length=horizon)
    model.fit(TimeSeries.from_values(series))

    def predict(windows):
        forecasts = model.predict(horizon, [TimeSeries.from_values(it) for it in windows])
        return np.stack([it.values() for it in forecasts])

    return predict


def contests(quick):
    rank, water = 250, ShallowWaterDataModule
    if quick:
        rank, water = 10, partial(water.small, grid_size=8, n_train=160, n_val=40, n_test=40)
    ours = {"dense alone": dense_alone, "every form": every_form}
    ours = {name: partial(each, rank=rank) for name, each in ours.items()}
    limit = {"bare products": products}
    found = {"swe": Contest(partial(splits, water), 1, ours | limit, test_split)}
    if not quick:
        forecasters = {"darts": darts, "DLinear": dlinear, "every form": every_form}
        etth1 = partial(splits, partial(ForecastDataModule, "etth1", horizon=96))
        found["etth1"] = Contest(etth1, 1, forecasters | limit, test_split)
    return found


if __name__ == "__main__":
    main(contests, __doc__)
