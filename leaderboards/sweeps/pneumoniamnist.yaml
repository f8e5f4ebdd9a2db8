tasks:
  - pneumoniamnist/autoencode
  - pneumoniamnist/denoise
  - pneumoniamnist/forward
  - pneumoniamnist/inverse
models:
  - ../submissions/tuned.py:warm_start
  - ../submissions/tuned.py:convolutional
  - ../submissions/tuned.py:linear_warm_start
seeds: 3
epochs: 40
