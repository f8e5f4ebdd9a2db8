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
models: [linear, affine, mlp]
