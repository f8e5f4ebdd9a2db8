tasks:
  - swe-small/step
models:
  - ../submissions/tuned.py:fno
  - ../submissions/tuned.py:linear_unet
epochs: 20
batch_size: 32
