The time of a fit, over that of a plain one:

======  =======  =======  ==========  ===========  ===================
Rows    Weights  Missing  Categories  Two classes  Classes and weights
======  =======  =======  ==========  ===========  ===================
225     1.25     0.99     1.09        1.04         2.02
1,000   1.51     1.03     1.07        1.22         3.49
10,000  1.79     1.00     1.07        1.33         5.33
======  =======  =======  ==========  ===========  ===================

With the default four chains, two cores are 2.01 times as fast as one at 1,000 rows, and 1.87 times at 10,000.

One chain of 500 sweeps. Peak memory is the whole process's, with Python and the data:

=========  ==========  =====  =============  =======
Rows       ms a sweep  Ratio  Leaves a tree  Peak MB
=========  ==========  =====  =============  =======
100,000    17.3        1.0    3.4            229
1,000,000  414.1       24.0   6.8            808
=========  ==========  =====  =============  =======

Peak MB of the arrays made in predicting from 1,000 draws:

=======  ===========  ====================  =============
Rows     ``predict``  ``predict_interval``  All the draws
=======  ===========  ====================  =============
10,000   0.3          32.9                  80
100,000  2.5          35.1                  800
=======  ===========  ====================  =============

bartborrow 0.1.0, Python 3.11.7, AMD EPYC with 2 cores.
