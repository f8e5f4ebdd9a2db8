tasks:
  - darcy-small/forward
models:
  - ../submissions/tuned.py:fno
  - ../submissions/tuned.py:unet
  - ../submissions/tuned.py:linear_unet
seeds: 3
epochs: 30
