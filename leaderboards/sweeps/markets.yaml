tasks:
  - market/autoencode
  - synthetic-market/autoencode
models:
  - mlp
  - ../submissions/tuned.py:warm_start
  - ../submissions/tuned.py:linear_warm_start
seeds: 3
