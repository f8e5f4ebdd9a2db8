tasks:
  - etth1/forecast-96
  - etth1/forecast-192
  - etth1/forecast-336
  - etth1/forecast-720
  - etth2/forecast-96
  - etth2/forecast-192
  - etth2/forecast-336
  - etth2/forecast-720
models:
  - ../submissions/tuned.py:patch_transformer
epochs: 5
