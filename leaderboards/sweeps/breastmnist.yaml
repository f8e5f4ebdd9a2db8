tasks:
  - breastmnist/autoencode
  - breastmnist/denoise
  - breastmnist/forward
  - breastmnist/inverse
models:
  - ../submissions/tuned.py:warm_start
  - ../submissions/tuned.py:convolutional
  - ../submissions/tuned.py:linear_warm_start
seeds: 3
