"""Stands in for the few kernels that CuPy writes itself, which the emulator cannot build.

They are run by NumPy, on the arrays that CuPy packed for them.
"""

import ctypes
import re

import numpy as np

OPERATIONS = {
    "cupy_copy": np.positive,
    "cupy_multiply": np.multiply,
    "cupy_true_divide": np.divide,
    "cupy_fmax": np.fmax,
}
TYPES = {
    "bool": "?",
    "signed char": "i1",
    "unsigned char": "u1",
    "short": "i2",
    "unsigned short": "u2",
    "int": "i4",
    "unsigned int": "u4",
    "long long": "i8",
    "unsigned long long": "u8",
    "float16": "f2",
    "float": "f4",
    "double": "f8",
}


def work_of(name, source, addresses):
    operation = OPERATIONS[name.partition("__")[0]]
    signature = re.search(rf"void {name}\((.*?)\)", source, re.S)[1]
    parameters = re.findall(
        r"(?:const )?(CArray<)?([a-z][a-z 0-9]*?)(?:, (\d+), \d, \d>)? (?:_raw_)?(?:in|out)\d",
        signature,
    )
    *inputs, output = (
        _array(addresses[index], TYPES[kind], int(axes))
        if is_array
        else _number(addresses[index], TYPES[kind])
        for index, (is_array, kind, axes) in enumerate(parameters)
    )
    if operation is np.positive:
        return lambda: np.copyto(output, inputs[0], casting="unsafe")
    return lambda: operation(*inputs, out=output, casting="unsafe")


def _number(address, code):
    return np.frombuffer(ctypes.string_at(address, np.dtype(code).itemsize), code)[0]


def _array(address, code, axes):
    """A CArray is a pointer, a size, and then its shape and strides."""
    pointer, _, *numbers = np.frombuffer(ctypes.string_at(address, 16 + 16 * axes), "i8").tolist()
    # The extent is not checked: these are CuPy's own kernels.
    first = np.frombuffer((ctypes.c_char * np.dtype(code).itemsize).from_address(pointer), code)
    return np.lib.stride_tricks.as_strided(first, numbers[:axes], numbers[axes:])
