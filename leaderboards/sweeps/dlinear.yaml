tasks:
  - etth1/forecast-96
  - etth1/forecast-192
  - etth1/forecast-336
  - etth1/forecast-720
  - exchange/forecast-96
  - exchange/forecast-192
  - exchange/forecast-336
  - exchange/forecast-720
models:
  - ../submissions/tuned.py:dlinear
seeds: 3
epochs: 5
