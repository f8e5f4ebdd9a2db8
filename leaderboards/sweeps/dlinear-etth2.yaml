tasks:
  - etth2/forecast-96
  - etth2/forecast-192
  - etth2/forecast-336
  - etth2/forecast-720
models:
  dlinear: ../submissions/tuned.py:dlinear_mae
seeds: 3
batch_size: 32
