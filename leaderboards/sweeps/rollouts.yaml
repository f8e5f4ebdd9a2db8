tasks:
  - burgers/rollout
  - kuramoto-sivashinsky/rollout
models:
  - ../submissions/tuned.py:stepper
  - ../submissions/tuned.py:linear_stepper
seeds: 3
epochs: 30
