"""The eigenvectors of a large symmetric matrix, for a program that has other threads to run.

SciPy's `eigh` holds them all up, and NumPy's takes five times the matrix's memory. So this calls
the routine that both use, which SciPy exports for compiled code.
"""

import ctypes
from typing import Any

import numpy as np
from numpy.typing import NDArray
from scipy.linalg import cython_lapack

# Of ?syevd: two letters, then n, a, lda, w, work, lwork, iwork, liwork and info.
_ROUTINE = ctypes.CFUNCTYPE(None, *[ctypes.c_void_p] * 11)
_name_of = ctypes.PYFUNCTYPE(ctypes.c_char_p, ctypes.py_object)(
    ("PyCapsule_GetName", ctypes.pythonapi)
)
_address_of = ctypes.PYFUNCTYPE(ctypes.c_void_p, ctypes.py_object, ctypes.c_char_p)(
    ("PyCapsule_GetPointer", ctypes.pythonapi)
)


def eigh_in_place(matrix: NDArray[Any]) -> tuple[NDArray[Any], NDArray[Any]]:
    """Return what `numpy.linalg.eigh` does. The matrix may be overwritten."""
    name = {"float32": "ssyevd", "float64": "dsyevd"}.get(matrix.dtype.name)
    routine = getattr(cython_lapack, "__pyx_capi__", {}).get(name)
    side = len(matrix)
    # A SciPy that is built with longer integers says so in the routine's signature.
    if not (routine and side and _name_of(routine).startswith(b"void (char *, char *, int *,")):
        return np.linalg.eigh(matrix)
    matrix, values = np.require(matrix, requirements=["C", "W"]), np.empty(side, matrix.dtype)
    work = np.empty(1 + 70 * side + 2 * side**2, matrix.dtype)  # With room to work in blocks.
    integers = np.empty(3 + 5 * side, np.intc)
    n, n_work, n_integers, info = np.array([[side], [len(work)], [len(integers)], [0]], np.intc)
    arrays = n, matrix, n, values, work, n_work, integers, n_integers, info
    # LAPACK reads by columns, so its upper triangle is our lower one.
    _ROUTINE(_address_of(routine, _name_of(routine)))(b"V", b"U", *(a.ctypes.data for a in arrays))
    if info[0] or not np.isfinite(values).all():
        raise np.linalg.LinAlgError("the eigenvalues did not converge")
    return values, matrix.T
