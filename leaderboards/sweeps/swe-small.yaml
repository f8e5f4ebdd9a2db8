tasks: [swe-small/inverse, swe-small/forward]
models: [linear, affine, mlp, ../submissions/tuned.py:warm_start, ../submissions/tuned.py:convolutional]
