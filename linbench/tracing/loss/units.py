"""The units that a loss works in, and how evaluation's are brought back to training's.

    loss = mse_loss(self.net(x), (y - mean) / std)  # in training
    decoded = self.net(x) * std + mean  # in evaluation
    loss = mse_loss(decoded, y)

Here the baseline is fitted to the scaled targets, and its errors are multiplied by `std`.
"""

from dataclasses import dataclass

from linbench.errors import LinbenchError
from linbench.tracing.graph import Node
from linbench.tracing.loss.terms import Term, arithmetic, carrier, elementwise_tail, rescales
from linbench.tracing.operations import Op
from linbench.tracing.remedies import PAIR, PREDICT


@dataclass(frozen=True)
class Units:
    """What a step does to either side before comparing them. As text, checkpoints store it.

    Attributes:
        target: The arithmetic done on the target.
        last_layer: The last operation on the prediction that mixes its elements. Empty in
            checkpoints that did not record it.
        rescalings: How many shifts and scalings follow that.
        passes: How often the data goes through the model's last parameter. Training gives 0 where
            that varies, as in an adaptive solver.
        curves: How many exponentials, logarithms and powers the prediction ends in.
    """

    target: str
    last_layer: str = ""
    rescalings: int = 0
    passes: int = 0
    curves: int = 0

    @classmethod
    def of(cls, term: Term) -> "Units":
        done = [n.op for n in term.source.ancestors() if n.data and n.is_a(Op.UNIT_CHANGE)]
        *steps, layer = elementwise_tail(term.output)
        rescalings = sum(map(rescales, steps))
        curves = sum(step.is_a(Op.CURVE) for step in steps)
        if term.loss.link == "exp":
            curves += 1
        return cls(", ".join(done), layer.op, rescalings, _passes(term.output), curves)

    @classmethod
    def parse(cls, text: str) -> "Units":
        target, *rest = text.split("; ")
        return cls(target, rest[0], *map(int, rest[1:])) if rest else cls(target)

    def __str__(self) -> str:
        return "; ".join(map(str, vars(self).values()))

    def decodings(self, training: "Units") -> int:
        """How many of the prediction's last rescalings take it out of training's units."""
        same_model = (self.last_layer, self.curves) == (training.last_layer, training.curves)
        return max(self.rescalings - training.rescalings, 0) if same_model else 0

    def bends(self, training: "Units") -> bool:
        """Whether one stage transforms the target, and the other undoes that on the prediction."""
        known = bool(training.last_layer)
        return known and self.curves != training.curves and self.target != training.target

    def unrolls(self, training: "Units") -> bool:
        """Whether the model is fed its own predictions more often than in training."""
        return 0 < training.passes < self.passes

    def objection(self, training: "Units") -> LinbenchError | None:
        """Why a baseline that was fitted in training's units cannot be scored in these."""
        if self.unrolls(training):
            return LinbenchError(
                "Evaluation feeds the model its own predictions, and training does not, so the "
                f"baseline was fitted for another task. Pass {PAIR} and {PREDICT} for one task."
            )
        if training.last_layer and self.curves > training.curves:
            return LinbenchError(
                "Evaluation passes its predictions through an exponential, logarithm or power that "
                f"training does not. Pass {PAIR} and {PREDICT}, in the same units for both."
            )
        if self.target == training.target or self.decodings(training):
            return None
        return LinbenchError(
            "Training and evaluation scale their targets differently "
            f"({training.target or 'as given'} against {self.target or 'as given'}), and the "
            f"baseline must be fitted in the units that are scored. Pass {PAIR} and {PREDICT} "
            "in those."
        )


def encoded_output(term: Term, training: Units | None) -> Node:
    """The term's prediction, as it was while still in training's units."""
    count = Units.of(term).decodings(training) if training else 0
    if not count:
        return term.output
    steps = arithmetic(term.output)
    if len(steps) < count:
        raise LinbenchError(
            "Evaluation rescales its predictions in pieces, and training does not rescale them. "
            f"Pass {PAIR} and {PREDICT}, in the same units for both."
        )
    return (carrier(steps[count - 1]) or term.output).origin


def untransformed(target: Node) -> Node:
    """The target before the step changed its units."""
    node = target.origin
    while node.is_a(Op.ARITHMETIC | Op.CURVE | Op.CLAMP):
        whole = [parent for parent in node.parents if parent.data and parent.size == node.size]
        if not whole:
            break
        node = whole[0].origin
    return node


def passes_of(terms: list[Term]) -> int:
    """How often the model is applied for the furthest of these predictions."""
    return max(_passes(term.output) for term in terms)


def _passes(output: Node) -> int:
    """The most uses of the model's last parameter on any one path from the data to `output`."""
    nodes = [node for node in output.ancestors(lambda node: node.learned) if node.data]
    used = (p for node in reversed(nodes) for p in node.parents if p.op == "parameter")
    last_parameter = next(used, None)
    uses: dict[Node, int] = {}
    for node in nodes:
        uses[node] = max((uses.get(parent, 0) for parent in node.parents), default=0)
        if last_parameter in node.parents:
            uses[node] += 1
    return uses.get(output, 0)
