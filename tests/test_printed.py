"""The check of the manual's outputs tells a wrong figure from another machine's."""

import pytest

from tests.printed import assert_printed

TABLE = """\
Model         MSE  Seconds  Seeds
tanh   1.8023e-05     6.34      1
"""


@pytest.mark.parametrize(
    ("shown", "printed"),
    [
        ("gap +34%: trails", "rank 4, gap +37%: trails"),
        ("gap −90.5%", "gap -89.9%"),
        ("gap -0.5% (-4.4% to +3.7%)", "gap +0.2% (-4.0% to +4.1%)"),
        ("MSE 9.8455e-03.", "MSE 1.0129e-02."),
        ("3  2.538282e-32  0.000000e+00", "3  0.000000e+00  1.100000e-31"),
        ("[0.82 0.04 0.07]", "[0.81 0.03 0.07]"),
        ("rank 19 matches", "rank 21 matches"),
        ("on 1,000 samples", "on 1,000\n  samples"),
        (r"$9.90 \times 10^{-4}$ & $-90.6\%$", r"$1.02 \times 10^{-3}$ & $-90.1\%$"),
        ("Saved tanh-r3-e434d9b1baeb.json", "Saved tanh-r3-012345678901.json"),
        ("solved in 0.3 s", "solved in 41 s"),
        (TABLE, TABLE.replace("  6.34", "912.00")),
        ("first\n...\nlast", "first\nsecond\nlast"),
    ],
)
def test_another_machines_output_passes(shown, printed):
    assert_printed(shown, printed)


@pytest.mark.parametrize(
    ("shown", "printed"),
    [
        ("gap +34%", "gap -94%"),
        ("gap +34%", "gap −34%"),
        ("gap +2.0%", "gap -2.0%"),
        ("gap +34%", "gap +3.4%"),
        ("gap -90%", "gap -60%"),
        ("gap +34%", "gap +34"),
        ("gap +34%: trails", "gap +34%: beats"),
        ("MSE 1.8569e-03", "MSE 1.8569e-02"),
        ("MSE 1.6e-05", "MSE 0.0e+00"),
        ("tensor([ 0.0013, -0.0013])", "tensor([ 0.0013, 0.0013])"),
        ("rank 4", "rank 5"),
        ("rank 4", "rank 40"),
        ("on 1,000 samples", "on 1 samples"),
        ("(12, 12)", "(16, 16)"),
        ("relative L2", "relative L1"),
        (r"$1.59 \times 10^{-3}$", r"$1.59 \times 10^{-2}$"),
        (r"$-90.6\%$", r"$+90.6\%$"),
        (TABLE, TABLE.replace("e-05", "e-04")),
        (TABLE, TABLE.replace("      1\n", "      3\n")),
        ("first\nlast", "first"),
        ("anything", ""),
    ],
)
def test_a_wrong_output_fails(shown, printed):
    with pytest.raises(AssertionError, match="not in"):
        assert_printed(shown, printed)
