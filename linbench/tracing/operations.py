"""The one table of torch's operations, by what they mean to linbench.

    x, y = batch
    h = self.net(x.flatten(1))
    loss = (h - y).square().mean()

Here `flatten` is a VIEW, `sub` a SUBTRACT and `square` a CURVE. `add`, `add_` and `__add__` all
have the name `add`. An operation that is not listed, such as `linear`, may mix its operands in any
way.
"""

from enum import Flag, auto


class Op(Flag):
    # They move numbers, and do not change them.
    CAST = auto()  # to another dtype, device or piece of memory
    VIEW = auto()  # the same numbers in the same order, in another shape
    TRANSPOSE = auto()
    EXPAND = auto()
    SELECT = auto()
    JOIN = auto()
    PAD = auto()
    FILL = auto()  # some elements are replaced
    PACK = auto()
    LOOKUP = auto()  # rows of a table, by whole numbers

    # They work on each element by itself.
    ADD = auto()
    SUBTRACT = auto()
    MULTIPLY = auto()
    DIVIDE = auto()
    CLAMP = auto()
    CURVE = auto()  # an exponential, a logarithm or a power
    UNIT_CHANGE = auto()  # on a target. Checkpoints store these names, so the list is fixed

    # They occur in a loss.
    REGRESSION_LOSS = auto()
    CLASSIFICATION_LOSS = auto()
    CONTRACT = auto()  # a weighted sum
    SUMMARISE = auto()  # turns a head's outputs into the prediction, and is no layer
    MINIMUM = auto()

    # The recorder treats them specially.
    DRAW = auto()
    QUERY = auto()  # reads no numbers
    ESCAPE = auto()  # hands numbers to Python or NumPy
    BRANCH = auto()  # hands Python a number to decide or count by
    CONSTRUCT = auto()  # takes numbers from Python or NumPy
    ALLOCATE = auto()  # new memory, which code outside of torch may fill
    OPERATOR_WRITE = auto()  # in place, with no underscore to say so
    NO_WRITE = auto()  # not in place, although its name may end in an underscore
    READS_FIRST_ONLY = auto()  # of its other operands it takes only the shape or the dtype

    RESHAPE = CAST | VIEW
    LAYOUT = RESHAPE | TRANSPOSE | EXPAND
    SHIFT = ADD | SUBTRACT
    ARITHMETIC = SHIFT | MULTIPLY | DIVIDE


_NAMES = {
    Op.CAST: "contiguous clone detach data to type type_as float double half bfloat16 cpu cuda "
    "requires_grad as_tensor",
    Op.VIEW: "view view_as reshape reshape_as flatten unflatten ravel squeeze unsqueeze",
    Op.TRANSPOSE: "transpose permute t T mT movedim moveaxis swapaxes swapdims",
    Op.EXPAND: "expand expand_as broadcast_to",
    Op.SELECT: "getitem split split_with_sizes tensor_split chunk narrow unbind select "
    "index_select gather take_along_dim masked_select",
    Op.JOIN: "cat concat concatenate stack hstack vstack",
    Op.PAD: "pad",
    Op.FILL: "where masked_fill setitem index_put",
    Op.PACK: "pack_padded_sequence",
    Op.LOOKUP: "embedding getitem index_select",
    Op.ADD: "add radd iadd",
    Op.SUBTRACT: "sub rsub isub subtract",
    Op.MULTIPLY: "mul rmul imul multiply",
    Op.DIVIDE: "div truediv itruediv idiv divide true_divide",
    Op.CLAMP: "clamp clip clamp_min clamp_max relu round",
    Op.CURVE: "exp expm1 exp2 log log1p log2 log10 pow rpow square sqrt sinh asinh",
    Op.UNIT_CHANGE: "add sub rsub mul div truediv rdiv log log1p log10 exp expm1 pow",
    Op.REGRESSION_LOSS: "mse_loss l1_loss smooth_l1_loss huber_loss gaussian_nll_loss "
    "poisson_nll_loss dist pairwise_distance binary_cross_entropy binary_cross_entropy_with_logits",
    Op.CLASSIFICATION_LOSS: "cross_entropy nll_loss binary_cross_entropy "
    "binary_cross_entropy_with_logits",
    Op.CONTRACT: "matmul einsum dot mv tensordot",
    Op.SUMMARISE: "mean softplus",
    Op.MINIMUM: "min amin minimum fmin",
    Op.DRAW: "rand randn randint randperm rand_like randn_like randint_like normal uniform random "
    "bernoulli poisson multinomial exponential standard_gamma sample_dirichlet",
    Op.QUERY: "size dim numel len shape ndim dtype device is_floating_point is_contiguous stride "
    "grad_fn",
    Op.ESCAPE: "numpy tolist item array dlpack __float__",
    Op.BRANCH: "__bool__ item tolist __float__ __int__ index allclose",
    Op.CONSTRUCT: "tensor as_tensor asarray new_tensor",
    Op.ALLOCATE: "empty empty_like empty_strided new_empty zeros zeros_like new_zeros",
    Op.OPERATOR_WRITE: "setitem iadd isub imul itruediv idiv ipow iand ior imod",
    Op.NO_WRITE: "requires_grad detach share_memory",
    Op.READS_FIRST_ONLY: "view_as reshape_as expand_as type_as to",
}


def _kinds_by_name() -> dict[str, int]:
    kinds: dict[str, int] = {}
    for kind, names in _NAMES.items():
        for name in names.split():
            kinds[name] = kinds.get(name, 0) | kind.value
    return kinds


_KINDS = _kinds_by_name()  # as plain numbers, since every torch call of a step is looked up


def is_a(name: str, kind: Op) -> bool:
    """Whether the operation is of this kind, or of any in a union such as `Op.ADD | Op.JOIN`."""
    return bool(_KINDS.get(name, 0) & kind._value_)
