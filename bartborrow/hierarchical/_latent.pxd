# The latent value behind a binary outcome: a standard normal error that is known to exceed a bound.

from libc.math cimport M_SQRT1_2, NAN, copysign, erfc, fabs, fmin, log, sqrt

from bartborrow.bart._kernels.rng cimport Rng, normal_above, uniform


cdef inline double polynomial(
    double x, double a, double b, double c, double d, double e, double f, double g, double h
) noexcept nogil:
    """a + b x + ... + h x^7, in pairs so that the products need not wait for each other."""
    cdef double square = x * x
    return (
        (a + b * x + square * (c + d * x)) + square * square * (e + f * x + square * (g + h * x))
    )


cdef inline double normal_quantile(double p) noexcept nogil:
    """For 0 < p < 1, to 16 digits. The coefficients are Wichura's (1988, algorithm AS 241)."""
    cdef double x, size, offset = p - 0.5
    if fabs(offset) <= 0.425:
        x = 0.180625 - offset * offset
        return offset * polynomial(
            x, 3.3871328727963666080, 133.14166789178437745, 1971.5909503065514427,
            13731.693765509461125, 45921.953931549871457, 67265.770927008700853,
            33430.575583588128105, 2509.0809287301226727,
        ) / polynomial(
            x, 1, 42.313330701600911252, 687.18700749205790830,
            5394.1960214247511077, 21213.794301586595867, 39307.895800092710610,
            28729.085735721942674, 5226.4952788528545610,
        )
    x = sqrt(-log(fmin(p, 1 - p)))
    if x <= 5:
        size = polynomial(
            x - 1.6, 1.42343711074968357734, 4.63033784615654529590, 5.76949722146069140550,
            3.64784832476320460504, 1.27045825245236838258, 0.241780725177450611770,
            2.27238449892691845833e-2, 7.74545014278341407640e-4,
        ) / polynomial(
            x - 1.6, 1, 2.05319162663775882187, 1.67638483018380384940,
            0.689767334985100004550, 0.148103976427480074590, 1.51986665636164571966e-2,
            5.47593808499534494600e-4, 1.05075007164441684324e-9,
        )
    else:
        size = polynomial(
            x - 5, 6.65790464350110377720, 5.46378491116411436990, 1.78482653991729133580,
            0.296560571828504891230, 2.65321895265761230930e-2, 1.24266094738807843860e-3,
            2.71155556874348757815e-5, 2.01033439929228813265e-7,
        ) / polynomial(
            x - 5, 1, 0.599832206555887937690, 0.136929880922735805310,
            1.48753612908506148525e-2, 7.86869131145613259100e-4, 1.84631831751005468180e-5,
            1.42151175831644588870e-7, 2.04426310338993978564e-15,
        )
    return copysign(size, offset)


cdef inline double mirror_above(double error, double bound) noexcept nogil:
    """The value with as much mass above it as lies between the bound and `error`."""
    cdef double mass = (erfc(M_SQRT1_2 * bound) - erfc(M_SQRT1_2 * error)) / 2
    return -normal_quantile(mass) if 0 < mass < 1 else error


cdef inline double next_error(Rng* rng, double error, double bound, double refresh) noexcept nogil:
    """A fresh draw with probability `refresh`, else the mirror image. Both keep the law."""
    if not fabs(bound) < 1e100:
        return NAN  # an overflow, on which normal_above would never return
    # Beyond a high bound the error has so little room that its mirror image gains nothing.
    if bound > 2 or uniform(rng) < refresh:
        return normal_above(rng, bound)
    return mirror_above(error, bound)
