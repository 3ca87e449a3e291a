Microseconds for one tree update, over the whole of ``fit``:

=======  ===========  ========  ======  ========  =========  ============
Rows     Sweeps       portable  avx2    bartz     stochtree  bartz / avx2
=======  ===========  ========  ======  ========  =========  ============
225      100 + 1,000  0.96      0.65    14.84     29.98      22.9
1,000    100 + 1,000  1.98      0.90    20.42     65.24      22.7
10,000   100 + 100    19.35     7.73    118.58    533.91     15.3
100,000  25 + 25      318.13    128.30  1,241.23  5,570.50   9.7
=======  ===========  ========  ======  ========  =========  ============

Milliseconds to predict 1,000 draws, after the fit to 1,000 rows:

=====  ==========  ========  =========  ==================
Rows   bartborrow  bartz     stochtree  Faster peer / ours
=====  ==========  ========  =========  ==================
1,000  88.3        21,670.8  4,642.1    52.6
1      5.5         37.9      28.8       5.2
=====  ==========  ========  =========  ==================

Medians of 3 turns; stochtree fits once. bartz 0.13.0, stochtree 0.4.5, bartborrow 0.1.0, Python 3.11.7, AMD EPYC with 2 cores.
