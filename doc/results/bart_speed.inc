Microseconds for one tree update, over the whole of ``fit``:

=======  ===========  ========  =====  ========  =========  ============
Rows     Sweeps       portable  avx2   bartz     stochtree  bartz / avx2
=======  ===========  ========  =====  ========  =========  ============
225      100 + 1,000  0.73      0.51   12.62     28.17      24.6
1,000    100 + 1,000  2.07      0.96   21.86     58.22      22.7
10,000   100 + 100    19.81     7.26   116.06    512.60     16.0
100,000  50 + 50      214.90    90.25  1,075.27  5,470.56   11.9
=======  ===========  ========  =====  ========  =========  ============

Milliseconds to predict 1,000 draws, after the fit to 1,000 rows:

=====  ==========  ========  =========  ==================
Rows   bartborrow  bartz     stochtree  Faster peer / ours
=====  ==========  ========  =========  ==================
1,000  126.9       19,767.5  3,984.6    31.4
1      3.8         25.6      18.6       4.9
=====  ==========  ========  =========  ==================

Fits are medians of 3 turns, but stochtree fits once. bartz 0.13.0, stochtree 0.4.5, bartborrow 0.1.0, Python 3.11.7, AMD EPYC with 2 cores.
