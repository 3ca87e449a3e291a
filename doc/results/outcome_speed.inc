The CPU time of a binary fit, over that of a continuous one. Each has ten covariates and one chain of the default length:

========  =============  ==================  =================
Patients  Continuous, s  Binary, 50% events  Binary, 5% events
========  =============  ==================  =================
500       0.04           1.08                1.03
5,000     0.08           1.26                1.20
========  =============  ==================  =================

The growth of a survival fit. The product and the fit are relative to the first line:

========  =========  =============  ====  ======  ====================
Patients  Intervals  Their product  Fit   Fit, s  ``predict_draws``, s
========  =========  =============  ====  ======  ====================
500       5          1              1.0   0.05    0.004
500       20         4              1.7   0.09    0.007
5,000     5          10             6.1   0.30    0.025
5,000     20         40             13.8  0.68    0.061
========  =========  =============  ====  ======  ====================

bartborrow 0.2.0, Python 3.11.7, AMD EPYC with 2 cores.
