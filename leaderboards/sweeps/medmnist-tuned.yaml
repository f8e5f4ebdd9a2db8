tasks:
  - retinamnist/autoencode
  - retinamnist/denoise
  - retinamnist/forward
  - retinamnist/inverse
  - breastmnist/autoencode
  - breastmnist/denoise
  - breastmnist/forward
  - breastmnist/inverse
  - pneumoniamnist/autoencode
  - pneumoniamnist/denoise
  - pneumoniamnist/forward
  - pneumoniamnist/inverse
models: [../submissions/tuned.py:warm_start, ../submissions/tuned.py:convolutional]
