from linbench.files.arrays import read_labelled
from linbench.files.labelled import Layout


def read_array(path, *, variable=None, **layout):
    return read_labelled(path, variable, Layout(**layout)).values
