tasks: [market/autoencode, synthetic-market/autoencode]
models: [linear, affine, mlp, ../submissions/tuned.py:warm_start]
seeds: 3
