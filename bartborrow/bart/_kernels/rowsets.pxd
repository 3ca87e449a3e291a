# The training rows, and sets of them.
#
# A row set is one block of memory: a bit for each row, then the set's integer weight in each
# segment, then the categories that go left if its node splits on a categorical column.

from libc.stdint cimport int16_t, int32_t, int64_t, uint8_t, uint32_t
from libc.stdlib cimport free, malloc

from .rows cimport Pass, RowLoops


cdef enum:
    MISSING = 255  # the bin of a missing value
    SUBSET_BYTES = 32
    FULL_WEIGHT = 1 << 22  # the most that a row's integer weight can be
    SHORT_WEIGHT_SHIFT = 7  # from that scale to the 15 bits of a short weight
    LANE_LIMIT = 1 << 29  # a pass's words times its largest value must stay below this
    TILE_WORDS = 128  # 16 kB of residuals, which stay in the first-level cache


cdef struct Column:
    int32_t size  # its number of cuts, or of categories
    uint8_t categorical
    uint8_t has_missing
    int32_t n_prepared  # its number of cuts if `below` is there, and else 0
    uint32_t* below  # for one cut after another, the bits of the rows at or below it


# A run of rows with one error variance and weights of one order of size. Sums within a segment
# are exact integers, so a heavy row never swamps the precision of the light ones.
cdef struct Segment:
    Py_ssize_t start, stop  # its rows; `start` is a multiple of 32
    int group  # which error variance it has
    double scale  # what FULL_WEIGHT stands for
    double lightest  # its least weight, as a share of `scale`
    double factor  # `scale`, over the group's variance if there are several


cdef struct Data:
    const RowLoops* loops
    const uint8_t* bins  # column after column, each 32 * n_words long
    const Column* columns
    int n_columns
    Py_ssize_t n_words
    Segment* segments
    int n_segments
    int32_t* units  # each row's integer weight; NULL if rows are unweighted and in one segment
    float* fractions  # units / FULL_WEIGHT
    int16_t* short_units
    bint units_are_short  # whether those hold the units exactly
    uint32_t* everyone  # the set of all rows
    uint32_t* spare  # released sets, linked through their first bytes
    bint out_of_memory


cdef inline Py_ssize_t end_word(const Segment* segment) noexcept nogil:
    return (segment.stop + 31) >> 5


cdef inline int64_t* units_of(const Data* data, const uint32_t* rows) noexcept nogil:
    return <int64_t*>rows + ((data.n_words + 1) >> 1)


cdef inline uint8_t* subset_of(const Data* data, const uint32_t* rows) noexcept nogil:
    return <uint8_t*>(units_of(data, rows) + data.n_segments)


cdef inline uint32_t* new_rows(Data* data) noexcept nogil:
    """An unfilled set, or NULL. Sets are reused, so a settled chain allocates nothing."""
    cdef uint32_t* rows = data.spare
    if rows != NULL:
        data.spare = (<uint32_t**>rows)[0]
        return rows
    rows = <uint32_t*>malloc(8 * (((data.n_words + 1) >> 1) + data.n_segments) + SUBSET_BYTES)
    if rows == NULL:
        data.out_of_memory = True
    return rows


cdef inline void release_rows(Data* data, uint32_t* rows) noexcept nogil:
    (<uint32_t**>rows)[0] = data.spare
    data.spare = rows


cdef inline void free_spare_rows(Data* data) noexcept nogil:
    while data.spare != NULL:
        free(new_rows(data))


cdef inline void run_tiles(
    const RowLoops* loops, const Pass* work, Py_ssize_t first, Py_ssize_t last, Py_ssize_t tile
) noexcept nogil:
    while last - first > tile:
        loops.run_pass(work, first, first + tile)
        first += tile
    loops.run_pass(work, first, last)


cdef inline void count_units(const Data* data, const uint32_t* rows) noexcept nogil:
    """Add up the set's integer weights, segment by segment."""
    cdef Pass work
    cdef int s
    work.residuals, work.weights = data.units, NULL
    work.shorts = data.short_units if data.units_are_short else NULL
    work.update_rows, work.deltas, work.n_updates = NULL, NULL, 0
    work.sum_rows, work.n_sums = &rows, 1
    for s in range(data.n_segments):
        work.sums = units_of(data, rows) + s
        work.sums[0] = 0
        run_tiles(
            data.loops,
            &work,
            data.segments[s].start >> 5,
            end_word(data.segments + s),
            LANE_LIMIT // FULL_WEIGHT - 1,
        )
        if data.units_are_short:
            work.sums[0] <<= SHORT_WEIGHT_SHIFT


cdef inline double weight_of(const Data* data, const uint32_t* rows) noexcept nogil:
    cdef double weight = 0
    cdef int s
    for s in range(data.n_segments):
        weight += data.segments[s].factor * units_of(data, rows)[s]
    return weight * (1.0 / <double>FULL_WEIGHT)
