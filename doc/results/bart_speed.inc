Microseconds for one tree update, over the whole of ``fit``:

=======  ===========  ========  =====  ======  =========  ============
Rows     Sweeps       portable  avx2   bartz   stochtree  bartz / avx2
=======  ===========  ========  =====  ======  =========  ============
225      100 + 1,000  0.52      0.28   5.40    15.51      19.5
1,000    100 + 1,000  0.89      0.32   8.41    38.00      26.4
10,000   100 + 100    6.96      1.69   45.75   354.87     27.1
100,000  50 + 50      110.35    23.32  399.13  3,099.09   17.1
=======  ===========  ========  =====  ======  =========  ============

Milliseconds to predict 1,000 draws, after the fit to 1,000 rows:

=====  ==========  =======  =========  ==================
Rows   bartborrow  bartz    stochtree  Faster peer / ours
=====  ==========  =======  =========  ==================
1,000  45.2        9,439.3  2,625.3    58.1
1      1.4         18.8     15.5       10.8
=====  ==========  =======  =========  ==================

Fits are medians of 3 turns, but stochtree fits once. bartz 0.13.0, stochtree 0.4.5, bartborrow 0.2.0, Python 3.11.7, AMD EPYC with 2 cores.
