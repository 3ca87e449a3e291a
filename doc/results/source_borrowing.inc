==============================================  ===================  =============  =================
Setting                                         Prior SD of the gap  Interval       Shift under drift
==============================================  ===================  =============  =================
``source_split_weight=1.0``                     6.27 (0.24)          -4.8% (2.9%)   +0.00 (0.00)
``source_split_weight=0.1``                     3.44 (0.14)          -3.8% (3.0%)   +0.01 (0.00)
``source_split_weight=0.01``                    1.23 (0.06)          -5.4% (3.0%)   +0.07 (0.01)
``source_split_weight=0.001``                   0.38 (0.03)          -17.0% (2.5%)  +0.20 (0.02)
``source_terms='intercept', source_scale=1.0``  3.45 (0.06)          -4.8% (3.2%)   +0.01 (0.00)
``source_terms='intercept', source_scale=0.3``  1.03 (0.02)          -5.4% (2.9%)   +0.10 (0.01)
``source_terms='intercept', source_scale=0.1``  0.34 (0.01)          -12.0% (2.6%)  +0.57 (0.02)
``source_terms='linear', source_scale=1.0``     4.62 (0.08)          -4.4% (3.1%)   +0.01 (0.00)
``source_terms='linear', source_scale=0.1``     0.46 (0.01)          -9.6% (2.7%)   +0.44 (0.02)
==============================================  ===================  =============  =================

Means (standard errors) over 30 trials, with 1,000 draws, from ``benchmarks/source_options.py``. bartborrow 0.1.0, Python 3.11.7, AMD EPYC with 2 cores.
