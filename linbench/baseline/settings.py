"""Every threshold of the baseline, each with its reason.

Tolerances that follow from the arithmetic, such as when an eigenvalue is rounding error, stand
beside that arithmetic.
"""

import numpy as np

# What counts as better

# A gain in error under this share is no gain. It breaks ties in favour of the simpler form.
NEGLIGIBLE = 0.002
# The gain for which one more part is worth it: a blend, a second form, another round.
WORTHWHILE = 0.01
# An error under this share of the targets' variance is rounding. Nothing can beat it.
EXACT = 1e-12
# A form whose error is over this multiple of the best one's is not refined or fitted again.
REACH = 1.3
# A quick search ranks forms to within some percent, so those this close are all fitted in full.
CLOSE = 0.05
# But only so many of them; and the members of a trial blend from this weight on.
FINALISTS, FINALIST_WEIGHT = 3, 0.08
# A gain that needs no test. A form out of reach is still varied while each step gains this much.
DECISIVE = 0.15
# Standard errors that chance exceeds one time in twenty.
SIGNIFICANT = 1.7

# Holding out

# Training pairs are held out in so many parts, as in ordinary cross-validation.
FOLDS = 5
# In time, so many of those parts are held out, from the last back. The others lack a past.
FOLDS_IN_TIME = 3
# Overlapping windows get further folds up to this work of a dense fit. Past it, folds would take
# most of the time, and are used only where fewer than so many whole horizons are held out.
FOLDS_WORK, FEWEST_HORIZONS = 1e10, 2
# Validation data needs no help from so many independent samples on, or from so many targets.
ENOUGH_SAMPLES, ENOUGH_TARGETS = 200, 1000
# The most held-out targets that judge a finalist. Errors are then known to a small part of 1%.
HELD_OUT_NUMBERS = 2**22
# So many numbers are enough for a first look at some data, or at a form.
GLANCE = 2**18

# Searching

# Rows for each feature of a regression, in the search and in the final fit. Least squares on r
# rows for each feature ends about 1/r above the optimum.
SEARCH_ROWS, FINAL_ROWS = 30, 400
# A regression gets rows as if it had at least so many features, so that a small one is not noisy.
FEWEST_FEATURES = 64
# Multiplications in a dense fit up to which the search itself uses every fold and every row.
SMALL_WORK = 1e8
# Multiplications up to which a form is tried even where it has little chance.
CHEAP_WORK = 1e8
# Multiplications from which a variation takes many seconds, and is not tried once gains are small.
HEAVY_WORK = 3e10
# Multiplications from which the paper's map is costly, and is solved only while it may matter.
COSTLY_WORK = 1e9
# Inputs from which a dense map that is out of reach is not solved again as the pairs grow.
COSTLY_INPUTS = 2048
# The forms are searched again when the pairs have grown so much. Learning curves cross slowly.
SEARCH_AGAIN = 10
# With so many samples for each input, the dense map may win whatever the cheaper forms show.
DETERMINED = 3
# With so many samples for each input, no prior improves on an autoencoder's principal directions.
PLENTY_PER_INPUT = 50
# Rounds of filling in masked targets, or of refitting two forms in turn. Most stop far sooner.
SEARCH_ROUNDS, FINAL_ROUNDS = 3, 30
# Filling in converges for steps under twice the plain one, and faster the longer they are.
LONGEST_STEP = 1.7
# Sweeps of alternating least squares.
SWEEPS = 8

# Blending

# A blend, or a later form, must gain this share of the error over the simplest of the best forms.
BLEND_GAIN = 0.005
# The pull of the weights towards equal ones counts as much as so many held-out errors.
BLEND_PRIOR = 15
# The errors within one forecast are correlated, so they count as at most so many.
ERRORS_PER_FORECAST = 8
# A forecast must gain this share for each assumption, over the root of the number of horizons that
# were held out. One period says little about the next: levels, trends and couplings all change.
CAUTION = 0.3
# A smaller weight is not worth keeping a map for.
LEAST_WEIGHT = 0.03

# What the forms try

# Ridges, in units of one row's variance: none, and four to a decade over all that can matter.
RIDGES = np.append(0, 10 ** np.arange(-8, 8.1, 0.25))
# Ranks under the model's. The error changes slowly with the rank once that is high.
LOWER_RANKS = (128, 64, 48, 32, 24, 16, 12, 8, 6, 5, 4, 3, 2, 1)
# How far a covariance is moved towards its diagonal in the cosine modes.
SHRINKAGES = (0.0, 0.03, 0.1, 0.3, 0.5, 0.7, 0.9, 1.0)
# Reweighting by this power of the coefficients lies between the lasso (0.5) and best subsets (1).
REWEIGHTING_POWER, REWEIGHTING_ROUNDS = 0.75, 8
# A feature whose prior weight is under this share of the largest is left out, which saves time.
FAINT_WEIGHT = 1e-4
# Steps over which a forecast's weights fade.
MEMORIES = (1, 2, 4, 10, 25, 60, 150)
# How many cosine modes a dense map gets, and the count to start from.
MODE_COUNTS, FIRST_MODES = (8, 16, 32, 64, 128, 384, 1024, 2048), 128
# How many inputs an output gets, and the count to start from.
NEIGHBOUR_COUNTS, FIRST_NEIGHBOURS = (2, 5, 12, 30), 5
# Widths of a kernel. Along one axis, a filter takes over where they end.
WIDTHS = (3, 5, 7, 9, 11, 15, 21, 33, 65)
# A fading filter's last tap is expected to be exp(−this) of its first.
FILTER_FADE = 2.0

# What the forms may cost

# Past this side, a full eigendecomposition takes over some seconds, and costs more than iterating.
LARGE = 3000
# Weights for each output channel of a kernel: at most, and up to which it costs next to nothing.
KERNEL_WEIGHTS, SMALL_KERNEL = 1200, 120
# Features of a forecast from all series. Each of its dozens of priors needs a decomposition.
JOINT_FEATURES = 512
# Numbers in the sums of a form with many small regressions, which are slow for their size.
GROUPED_SUMS = 2**20
# Multiplications to find each output's neighbours. Past that, fewer samples are looked at.
SCREENING_WORK = 4 * 10**9
# The longest axis that gets a matrix of its own, which is fitted many times over.
LONGEST_AXIS = 256
# The longest axis with standing waves other than cosines. They are a matrix, and slow past this.
LONGEST_WAVE = 1025
# The most cosine modes that the directions of a rank cut mix: under a bottleneck, and without one.
MIXED_MODES, MIXED_MODES_FOR_CURVE = 2048, 1024

# Reading shapes

# The shortest side of a grid, and of a flat sample that may be an image.
SHORTEST_GRID, SMALLEST_IMAGE = 4, 8
# A shorter axis is taken for a table's columns or for channels, unless something else shows that
# it is a line or a window.
LONG_AXIS = 16
# One axis of channels may be so many times longer than the grid.
CHANNELS_PER_SITE = 4
# The cosine transform suits an axis if it lowers the mean log energy of the modes by this much.
CODING_GAIN = 0.02
# The form that is used on another grid earns a caution if it was this far behind the best.
NOTABLE_SHORTFALL = 0.02

# Recognising samples

# So many real numbers tell one sample from all others.
TELLING_TARGET = 8
# Targets are labels if one value makes up this share of them.
LABEL_SHARE = 0.05
# The fewest steps of a window, the longest stride between two, and how many are probed for that.
SHORTEST_WINDOW, LONGEST_STRIDE, PROBED_WINDOWS = 3, 48, 32
# A target covers its input's steps if it starts this much nearer to their first than to their last.
SAME_START = 2
# A series with this share of all windows is held out at its end. Shorter ones are held out whole.
LONG_SERIES = 0.1
# Inputs are in unlike units if their variances differ by more than this factor.
UNLIKE_UNITS = 4

# Memory, and the speed of arithmetic

# Numbers that are worked on at once: 8 MB in float64, which stays near the processor's cache.
CHUNK = 2**20
# The most numbers in one working array of a form: 256 MB in float64.
MAX_ELEMENTS = 2**25
# Bytes of training pairs that are kept: as a rule, and under the largest budget.
SAMPLE_BYTES, MOST_SAMPLE_BYTES = 2**29, 2**33
# Bytes of validation pairs that are kept.
VALIDATION_BYTES = 2**27
# Pairs that a sample holds however small the budget is. A fit needs room for 4 times that.
FEWEST_KEPT = 8
# Distinct pairs whose repeats are counted, and training pairs that held-out ones are sought among.
COUNTED_PAIRS, FINGERPRINTS = 2**18, 2**23
# Up to this length, a cosine transform is faster as a matrix product than as an FFT.
COSINE_BY_MATRIX = 512
# With fewer numbers than this after an axis, a product along it is faster after a transpose.
SHORT_STRIDE = 8
# Taps up to which a convolution is faster directly than by FFT: in float32, and in float64.
DIRECT_TAPS = (130, 9)
# Numbers up to which a map of lower rank is padded with zeros to the rank that was asked for.
PADDED_NUMBERS = 2**24

# The exact solver

# Rows for each matrix product of the sums, at least; and numbers, where there are so many.
SUMMED_ROWS, SUMMED_NUMBERS = 4096, 2**23
# So few samples are solved as they are, whatever their width. It costs little and loses no digits.
UNSUMMED_SAMPLES = 1024
# Repeats are counted up to so many distinct samples for each input. Past that, the ridge is tiny.
TRACKED_PER_INPUT = 20
# So few rows take no time to decompose.
FEW_ROWS = 500
# An iteration stops within this share of the error that its answer leaves.
ITERATION_TOLERANCE = 1e-5
# Many outputs are represented by so many random mixtures: on up to LARGE rows, and on more.
SKETCH_COLUMNS = (256, 64)
# Vectors of random signs that estimate a trace, and nodes of a quadrature.
TRACE_PROBES, QUADRATURE_NODES = 32, 6
# In powers of ten, how far from its own ridge a factor's estimate holds, and how far it may point;
# and how often the search may move, which covers every ridge that float64 can tell apart.
RIDGE_NEAR, RIDGE_STRIDE, RIDGE_MOVES = 0.75, 2, 12
