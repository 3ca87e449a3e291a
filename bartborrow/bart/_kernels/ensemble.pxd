from .backfit cimport Chain
from .rowsets cimport Data
from .stored cimport Buffer, Writer
from .trees cimport Tree


cdef void update_trees(Chain* chain, Tree* trees, int n_trees) noexcept nogil
cdef void store_trees(Writer* writer, Data* data, Tree* trees, int n_trees) noexcept nogil
cdef object take(Buffer* buffer, dtype)


cdef class ArrayOwner:
    cdef list arrays

    cdef void* hold(self, values, dtype, Py_ssize_t size) except NULL
    cdef void* own(self, values, dtype, Py_ssize_t size) except NULL
    cdef double* reals(self, values, Py_ssize_t size) except NULL


cdef class Ensemble(ArrayOwner):
    cdef Chain chain
    cdef Writer writer
    cdef Tree* trees
    cdef int n_trees

    cdef set_rows(self, rows)
    cdef prepare_cuts(self, Py_ssize_t most_sets)
    cdef set_prior(self, prior)
    cdef set_residuals(self, values, const double* weights)
    cdef plant(self, int n_trees)
    cdef check(self)
