from bartborrow.bart._kernels.rng cimport Rng


cdef class GibbsSampler:
    cdef Rng rng
    cdef const double[:, :, ::1] data
    cdef const double[::1] counts
    cdef Py_ssize_t n_sources, n_terms
    cdef double mean_precision, nu, log_max_tau2

    # A pool is a run of sources with one error variance: all of them, or each by itself.
    cdef readonly Py_ssize_t n_pools
    cdef Py_ssize_t pool_size, tried_pool
    cdef double[::1] pool_rows
    cdef unsigned char[::1] few_residuals

    cdef double[:, ::1] coef
    cdef double[::1] mean, tau2, error_variance
    # The standard normals that give the means (the first row) and each source's coefficients.
    cdef double[:, ::1] scores

    # The posterior given the variances: a factor for the means, and for each source the rows
    # that give its coefficients from the means, with columns (coefficients, means, outcome).
    cdef double[:, ::1] of_means
    cdef double[:, :, ::1] of_coefs
    cdef double[::1] row, scratch, stack

    cdef void sweep(self) noexcept nogil
    cdef void disperse(self) noexcept nogil

    cdef void factorise(self) noexcept nogil
    cdef void draw_coefs(self) noexcept nogil
    cdef void set_coefs(self) noexcept nogil
    cdef void solve(
        self, const double* factor, Py_ssize_t width, const double* scores, double* b
    ) noexcept nogil

    cdef double sum_of_squares(self, Py_ssize_t pool) noexcept nogil
    cdef void set_error_variance(self, Py_ssize_t pool, double variance) noexcept nogil
    cdef void slice_error_variance(self, Py_ssize_t pool) noexcept nogil
    cdef void draw_error_variance(self, Py_ssize_t pool) noexcept nogil
    cdef double try_error_variance(self, double log_variance) noexcept nogil

    cdef void draw_tau2s(self) noexcept nogil
    cdef void visit_terms(self, double* factors, Py_ssize_t first, Py_ssize_t n) noexcept nogil
    cdef void keep_terms(
        self,
        const double* factor,
        Py_ssize_t first,
        Py_ssize_t n,
        Py_ssize_t start,
        Py_ssize_t n_kept,
        double* result,
    ) noexcept nogil
    cdef void draw_term(self, const double* factors, Py_ssize_t j) noexcept nogil
