tasks: [swe/inverse, swe/forward]
models: [../submissions/tuned.py:warm_start, linear, affine, mlp]
