tasks:
  - swe-small/inverse
  - swe-small/forward
models:
  - mlp
  - ../submissions/tuned.py:warm_start
  - ../submissions/tuned.py:convolutional
  - ../submissions/tuned.py:linear_warm_start
seeds: 3
