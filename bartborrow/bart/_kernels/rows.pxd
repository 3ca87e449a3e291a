# The vectorised loops over rows. simd/rows.h documents each member.

from libc.stdint cimport int16_t, int32_t, int64_t, uint8_t, uint32_t


cdef extern from "simd/rows.h" nogil:
    ctypedef struct Pass:
        int32_t* residuals
        const float* weights
        int16_t* shorts
        const int16_t* short_weights
        const uint32_t** update_rows
        int32_t* deltas
        int n_updates
        int first_disjoint, n_disjoint
        const uint32_t** sum_rows
        int64_t* sums
        int n_sums

    ctypedef struct RowLoops:
        void (*run_pass)(const Pass*, Py_ssize_t, Py_ssize_t) noexcept nogil
        int32_t (*split_ordered)(
            const uint8_t*, int, int, const uint32_t*, uint32_t*, Py_ssize_t
        ) noexcept nogil
        int32_t (*split_subset)(
            const uint8_t*, const uint8_t*, const uint32_t*, uint32_t*, Py_ssize_t
        ) noexcept nogil
        int32_t (*intersect)(const uint32_t*, const uint32_t*, uint32_t*, Py_ssize_t) noexcept nogil
        void (*complement)(const uint32_t*, const uint32_t*, uint32_t*, Py_ssize_t) noexcept nogil
        int64_t (*narrow)(const int32_t*, int16_t*, int, Py_ssize_t) noexcept nogil
        void (*widen)(int32_t*, int16_t*, int, Py_ssize_t) noexcept nogil
        int32_t (*largest_short)(const int16_t*, Py_ssize_t) noexcept nogil
        int64_t (*largest)(const int32_t*, Py_ssize_t, int64_t*) noexcept nogil
        double (*dot)(const double*, const double*, Py_ssize_t) noexcept nogil
        void (*add_multiple)(double*, double, const double*, Py_ssize_t) noexcept nogil
        void (*latent_bounds)(
            const uint8_t*, const int32_t*, const int32_t*, double, double, double*, Py_ssize_t
        ) noexcept nogil
        bint (*store_latents)(
            const uint8_t*, int32_t*, int32_t*, double, const double*, int32_t, Py_ssize_t
        ) noexcept nogil


cdef const RowLoops* active_loops(Py_ssize_t n_words) noexcept nogil
cdef const RowLoops* unweighted_loops(Py_ssize_t n_words) noexcept nogil
