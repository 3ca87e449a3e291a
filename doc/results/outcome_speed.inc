The CPU time of a binary fit, over that of a continuous one. Each has ten covariates and one chain of the default length:

========  =============  ==================  =================
Patients  Continuous, s  Binary, 50% events  Binary, 5% events
========  =============  ==================  =================
500       0.11           1.12                1.26
5,000     0.35           1.36                1.32
========  =============  ==================  =================

The growth of a survival fit. The product and the fit are relative to the first line:

========  =========  =============  ====  ======  ====================
Patients  Intervals  Their product  Fit   Fit, s  ``predict_draws``, s
========  =========  =============  ====  ======  ====================
500       5          1              1.0   0.15    0.04
500       20         4              2.3   0.36    0.13
5,000     5          10             7.2   1.10    0.38
5,000     20         40             19.4  2.98    1.24
========  =========  =============  ====  ======  ====================

bartborrow 0.1.0, Python 3.11.7, AMD EPYC with 2 cores.
