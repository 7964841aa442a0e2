"""Replaces the entries through which the real CuPy reaches the CUDA runtime and driver.

CuPy's compiled modules call them through the capsules in `__pyx_capi__`, which they read when they
are imported. So this must come before `import cupy`. All of CuPy's own logic stays as it is.

Each capsule gets a small C function that calls a Python one. A ctypes callback would not do, as it
cannot pass an exception on.
"""

import ctypes
import re
import sys

from . import emulator

_python = ctypes.PyDLL(None)
_python.PyCapsule_GetName.restype = ctypes.c_void_p
_python.PyCapsule_GetName.argtypes = [ctypes.py_object]
_python.PyCapsule_New.restype = ctypes.py_object
_python.PyCapsule_New.argtypes = [ctypes.c_void_p] * 3

_PRELUDE = """
using intptr_t = long;
using size_t = unsigned long;
extern "C" {
void* PyObject_CallFunction(void*, const char*, ...);
double PyFloat_AsDouble(void*);
long PyLong_AsLong(void*);
void Py_DecRef(void*);
int Py_IsInitialized();
void* Py_BuildValue(const char*, ...);
void* functions[256];
}
"""
_FORMATS = {"int": "i", "unsigned int": "I", "intptr_t": "l", "size_t": "k", "void*": "O"}
_ON_ERROR = {"int": "-1", "intptr_t": "0", "float": "0", "void*": "nullptr"}
"""What tells Cython to look for an exception."""


def replace(module, functions):
    assert "cupy" not in sys.modules, "CuPy has read the entries already"
    capsules = {name: module.__pyx_capi__[name] for name in functions}
    signatures = [_python.PyCapsule_GetName(capsule) for capsule in capsules.values()]
    code = "".join(_entry(i, ctypes.string_at(s).decode()) for i, s in enumerate(signatures))
    library = ctypes.PyDLL(str(emulator.build(_PRELUDE + code, ["-O1"])))
    table = (ctypes.c_void_p * len(functions)).in_dll(library, "functions")
    for index, (name, function) in enumerate(functions.items()):
        _python.Py_IncRef(ctypes.py_object(function))  # CuPy calls them until the process ends.
        table[index] = id(function)
        entry = ctypes.cast(library[f"entry_{index}"], ctypes.c_void_p)
        module.__pyx_capi__[name] = _python.PyCapsule_New(entry, signatures[index], None)
        setattr(module, name, function)


def _entry(index, signature):
    """Python is given the arguments that have no default. Once it is ending, it is not called."""
    result, listed = re.fullmatch(r"(.*?)\((.*)\)", signature).groups()
    required = listed.partition("int __pyx_skip_dispatch")[0].replace("void", "").split(",")
    result, *kinds = ("void*" if "*" in k else k.strip() for k in (result, *required) if k.strip())
    parameters = ", ".join(f"{kind} a{n}" for n, kind in enumerate(kinds))
    arguments = "".join(f", a{n}" for n in range(len(kinds)))
    formats = "".join(_FORMATS[kind] for kind in kinds)
    nothing = 'Py_BuildValue("")' if result == "void*" else "0"
    number = "PyFloat_AsDouble" if result == "float" else "PyLong_AsLong"
    converted = f"{result} value = {number}(found); Py_DecRef(found); return value;"
    return f"""
        extern "C" {result} entry_{index}({parameters}) {{
            if (!Py_IsInitialized()) return {nothing};
            void* found = PyObject_CallFunction(functions[{index}], "({formats})"{arguments});
            if (!found) return {_ON_ERROR[result]};
            {"return found;" if result == "void*" else converted}
        }}
    """
