The time of a fit, over that of a plain one:

======  =======  =======  ==========  ===========  ===================
Rows    Weights  Missing  Categories  Two classes  Classes and weights
======  =======  =======  ==========  ===========  ===================
225     1.29     1.09     1.13        1.11         2.02
1,000   1.73     1.04     1.14        1.23         3.66
10,000  1.87     1.03     1.15        1.60         7.53
======  =======  =======  ==========  ===========  ===================

With the default four chains, two cores are 1.49 times as fast as one at 1,000 rows, and 1.75 times at 10,000.

One chain of 500 sweeps. Peak memory is the whole process's, with Python and the data:

=========  ==========  =====  =============  =======
Rows       ms a sweep  Ratio  Leaves a tree  Peak MB
=========  ==========  =====  =============  =======
100,000    10.4        1.0    3.4            224
1,000,000  237.4       22.7   6.8            803
=========  ==========  =====  =============  =======

Peak MB of the arrays made in predicting from 1,000 draws:

=======  ===========  ====================  =============
Rows     ``predict``  ``predict_interval``  All the draws
=======  ===========  ====================  =============
10,000   0.3          32.9                  80
100,000  2.5          35.1                  800
=======  ===========  ====================  =============

bartborrow 0.1.0, Python 3.11.7, Intel(R) Xeon(R) Processor @ 2.00GHz with 2 cores.
