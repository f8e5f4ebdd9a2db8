tasks:
  - swe/inverse
  - swe/forward
models:
  - ../submissions/tuned.py:warm_start
  - ../submissions/tuned.py:linear_warm_start
epochs: 30
