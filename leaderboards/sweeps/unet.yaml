tasks:
  - breastmnist/denoise
  - breastmnist/inverse
models:
  - ../submissions/tuned.py:unet
  - ../submissions/tuned.py:linear_unet
seeds: 3
epochs: 15
batch_size: 16
