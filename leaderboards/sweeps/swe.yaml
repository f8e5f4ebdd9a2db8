tasks: [swe/inverse, swe/forward]
models: [../submissions/tuned.py:warm_start, linear, affine, mlp]
epochs: 10 # a tenth of the budget, to suit one CPU core
