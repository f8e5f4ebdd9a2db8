tasks:
  - retinamnist/autoencode
  - retinamnist/denoise
  - retinamnist/forward
  - retinamnist/inverse
models:
  - ../submissions/tuned.py:warm_start
  - ../submissions/tuned.py:convolutional
  - ../submissions/tuned.py:linear_warm_start
seeds: 3
epochs: 100
