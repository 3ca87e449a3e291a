The time of a fit, over that of a plain one:

======  =======  =======  ==========  ===========  ===================
Rows    Weights  Missing  Categories  Two classes  Classes and weights
======  =======  =======  ==========  ===========  ===================
225     1.21     1.02     1.14        1.05         2.08
1,000   1.50     1.04     1.10        1.18         3.91
10,000  1.58     0.87     1.15        1.06         7.00
======  =======  =======  ==========  ===========  ===================

One chain of 500 sweeps. Peak memory is the whole process's, with Python and the data:

=========  ==========  =====  =============  =======
Rows       ms a sweep  Ratio  Leaves a tree  Peak MB
=========  ==========  =====  =============  =======
100,000    3.5         1.0    3.4            233
1,000,000  65.1        18.6   6.8            925
=========  ==========  =====  =============  =======

Peak MB of the arrays made in predicting from 1,000 draws:

=======  ===========  ====================  =============
Rows     ``predict``  ``predict_interval``  All the draws
=======  ===========  ====================  =============
10,000   0.4          32.9                  80
100,000  2.5          35.1                  800
=======  ===========  ====================  =============

bartborrow 0.2.0, Python 3.11.7, AMD EPYC with 2 cores.
