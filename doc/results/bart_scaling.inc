The time of a fit, over that of a plain one:

======  =======  =======  ==========  ===========  ===================
Rows    Weights  Missing  Categories  Two classes  Classes and weights
======  =======  =======  ==========  ===========  ===================
225     1.29     1.04     1.14        1.06         2.05
1,000   1.53     1.06     1.10        1.20         3.22
10,000  2.06     1.03     1.14        1.39         5.89
======  =======  =======  ==========  ===========  ===================

With the default four chains, two cores are 1.24 times as fast as one at 1,000 rows, and 1.57 times at 10,000.

One chain of 500 sweeps. Peak memory is the whole process's, with Python and the data:

=========  ==========  =====  =============  =======
Rows       ms a sweep  Ratio  Leaves a tree  Peak MB
=========  ==========  =====  =============  =======
100,000    13.1        1.0    3.4            230
1,000,000  342.8       26.2   6.8            808
=========  ==========  =====  =============  =======

Peak MB of the arrays made in predicting from 1,000 draws:

=======  ===========  ====================  =============
Rows     ``predict``  ``predict_interval``  All the draws
=======  ===========  ====================  =============
10,000   0.3          32.9                  80
100,000  2.5          35.1                  800
=======  ===========  ====================  =============

bartborrow 0.1.0, Python 3.11.7, AMD EPYC with 2 cores.
