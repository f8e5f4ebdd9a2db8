tasks:
  - exchange/forecast-96
  - exchange/forecast-192
  - exchange/forecast-336
  - exchange/forecast-720
models:
  - ../submissions/tuned.py:patch_transformer
seeds: 3
epochs: 5
