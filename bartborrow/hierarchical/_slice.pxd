# Slice sampling of the logarithm of a variance, by stepping out and shrinking (Neal 2003).

from libc.math cimport INFINITY, NAN, log

from bartborrow.bart._kernels.rng cimport Rng, uniform

# It must tend to minus infinity in both directions.
ctypedef double (*LogDensity)(void* context, double x) noexcept nogil


cdef inline double slice_sample(
    Rng* rng, LogDensity log_density, void* context, double start
) noexcept nogil:
    """The next point, which is also the last at which the density was evaluated."""
    # A variance that few data inform has a posterior several units wide on this scale.
    cdef double width = 8.0
    cdef double height = log_density(context, start) + log(uniform(rng))
    if not height > -INFINITY:
        return NAN  # an overflow, which the caller then finds in the draws
    cdef double proposal, low = start - width * uniform(rng), high = low + width
    while log_density(context, low) > height:
        low -= width
    while log_density(context, high) > height:
        high += width
    while True:
        proposal = low + (high - low) * uniform(rng)
        if log_density(context, proposal) >= height:
            return proposal
        if proposal < start:
            low = proposal
        else:
            high = proposal
