# Random numbers for every compiled sampler: xoshiro256++ and the distributions built on it.

from libc.math cimport exp, fabs, log, sqrt
from libc.stdint cimport int64_t, uint32_t, uint64_t
from libc.string cimport memcpy


# Cython's own hints to the compiler.
cdef extern from * nogil:
    bint likely(bint condition)
    bint unlikely(bint condition)


cdef enum:
    LONGEST_RUN = 64  # of draws from the tails that are made together


cdef struct Rng:
    uint64_t s[4]


# The right edge of each of the normal ziggurat's 256 layers, and the density there.
cdef double LAYER_EDGE[257]
cdef double LAYER_HEIGHT[257]

cdef double normal_outside_core(Rng* rng, int layer, double x) noexcept nogil
cdef double gamma(Rng* rng, double shape) noexcept nogil
cdef double log_gamma_variate(Rng* rng, double shape) noexcept nogil
cdef double poisson(Rng* rng, double mean) noexcept nogil


cdef inline uint64_t rotate(uint64_t x, int k) noexcept nogil:
    return (x << k) | (x >> (64 - k))


cdef inline uint64_t next_bits(Rng* rng) noexcept nogil:
    cdef uint64_t result = rotate(rng.s[0] + rng.s[3], 23) + rng.s[0]
    cdef uint64_t shifted = rng.s[1] << 17
    rng.s[2] ^= rng.s[0]
    rng.s[3] ^= rng.s[1]
    rng.s[1] ^= rng.s[2]
    rng.s[0] ^= rng.s[3]
    rng.s[2] ^= shifted
    rng.s[3] = rotate(rng.s[3], 45)
    return result


cdef inline double uniform(Rng* rng) noexcept nogil:
    """Uniform on the open interval (0, 1), so that its logarithm is finite."""
    return (<double><int64_t>(next_bits(rng) >> 12) + 0.5) * (1.0 / 4503599627370496.0)


cdef inline int below(Rng* rng, uint32_t n) noexcept nogil:
    """Uniform on 0, ..., n - 1. Each probability is within 2**-32 of 1 / n."""
    return <int>(((next_bits(rng) >> 32) * n) >> 32)


cdef inline bint normal_in_core(Rng* rng, int* layer, double* x) noexcept nogil:
    """Draw a point in a layer. True if it lies clear of the curve, which makes it a normal draw."""
    cdef uint64_t bits = next_bits(rng)
    layer[0] = bits & 255
    x[0] = <double>(<int64_t>bits >> 11) * (1.0 / 4503599627370496.0) * LAYER_EDGE[layer[0]]
    return fabs(x[0]) < LAYER_EDGE[layer[0] + 1]


cdef inline double normal(Rng* rng) noexcept nogil:
    cdef int layer
    cdef double x
    return x if normal_in_core(rng, &layer, &x) else normal_outside_core(rng, layer, x)


# Far above zero, Robert (1995) rejects from the best-fitting shifted exponential.
cdef inline bint is_far(double bound) noexcept nogil:
    return bound >= 0.8


cdef inline double tail_rate(double bound) noexcept nogil:
    return 0.5 * (bound + sqrt(bound * bound + 4))


cdef inline bint tail_accepts(double x, double rate, double u) noexcept nogil:
    """Whether u < exp(e). Two bounds on the exponential mostly settle it."""
    cdef double e = -0.5 * (x - rate) * (x - rate)
    return u < 0.999999 + e or (u < 1.000001 + e + 0.5 * e * e and u < exp(e))


cdef inline double normal_above(Rng* rng, double bound) noexcept nogil:
    """A standard normal, given that it exceeds `bound`."""
    cdef double x, rate
    while not is_far(bound):
        x = normal(rng) if bound < 0 else fabs(normal(rng))
        if not x <= bound:  # negated, so that a NaN cannot hang it
            return x
    rate = tail_rate(bound)
    while True:
        x = bound - log(uniform(rng)) / rate
        if tail_accepts(x, rate, uniform(rng)):
            return x


cdef inline uint64_t bits_of(double x) noexcept nogil:
    cdef uint64_t bits
    memcpy(&bits, &x, 8)
    return bits


cdef inline bint wedge_accepts(Rng* rng, int layer, double x) noexcept nogil:
    """Whether a point outside its layer's core is under the curve. Two bounds mostly settle it."""
    cdef double low = LAYER_HEIGHT[layer]
    cdef double height = low + uniform(rng) * (LAYER_HEIGHT[layer + 1] - low)
    cdef double e = 0.5 * (LAYER_EDGE[layer] * LAYER_EDGE[layer] - x * x)  # from 0 to 0.73
    cdef double least = low * (0.999999 + e), most = low * (1.000001 + e + e * e)
    if unlikely((height - least) * (most - height) >= 0):
        return height < exp(-0.5 * x * x)
    return height < least


cdef inline Py_ssize_t run_below_zero(
    Rng* rng, const double* bounds, double* out, Py_ssize_t n
) noexcept nogil:
    """Draw for the leading bounds that are negative, and count them.

    A rejection is no branch. The comparisons are of the numbers' bits, which are known sooner.
    """
    cdef Rng copy = rng[0]  # which can stay in registers
    cdef Py_ssize_t i = 0
    cdef int layer
    cdef double x
    cdef uint64_t bound
    while i < n:
        memcpy(&bound, bounds + i, 8)  # by way of a double, it would arrive far later
        if bound <= bits_of(-0.0):  # bounds[i] >= 0
            break
        if unlikely(not normal_in_core(&copy, &layer, &x)):
            if likely(layer != 0):
                out[i] = x
                i += wedge_accepts(&copy, layer, x) & (bits_of(x) < bound)
                continue
            rng[0] = copy
            x = normal_outside_core(rng, layer, x)
            copy = rng[0]
        out[i] = x
        i += bits_of(x) < bound  # x > bounds[i]
    rng[0] = copy
    return i


cdef inline Py_ssize_t run_far_above(
    Rng* rng, const double* bounds, double* out, Py_ssize_t n
) noexcept nogil:
    """The same for far bounds. Each needs at least one try, so those tries are drawn ahead."""
    cdef double rates[LONGEST_RUN]
    cdef double logs[LONGEST_RUN]
    cdef double uniforms[LONGEST_RUN]
    cdef Py_ssize_t k, n_tries, i = 0, length = 0
    while length < min(n, <Py_ssize_t>LONGEST_RUN) and is_far(bounds[length]):
        rates[length] = tail_rate(bounds[length])
        length += 1
    while i < length:
        n_tries = length - i
        for k in range(n_tries):
            logs[k] = log(uniform(rng))
            uniforms[k] = uniform(rng)
        for k in range(n_tries):
            out[i] = bounds[i] - logs[k] / rates[i]
            if tail_accepts(out[i], rates[i], uniforms[k]):
                i += 1
    return length


cdef inline void normals_above(
    Rng* rng, const double* bounds, double* out, Py_ssize_t n
) noexcept nogil:
    """The very draws of `normal_above` for each bound in turn, made faster in runs of a kind."""
    cdef Py_ssize_t i = 0
    while i < n:
        if bounds[i] < 0:
            i += run_below_zero(rng, bounds + i, out + i, n - i)
        elif is_far(bounds[i]):
            i += run_far_above(rng, bounds + i, out + i, n - i)
        else:
            out[i] = normal_above(rng, bounds[i])
            i += 1
