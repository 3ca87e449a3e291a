=============================  =========  =========================  =============
Analysis                       Effect, $  Length of the interval, $  Change
=============================  =========  =========================  =============
NSW alone                      1,558 (2)  2,619 (12)
With PSID, one variance        1,547 (3)  3,246 (11)                 +24.0% (0.6%)
With PSID, separate variances  1,537 (5)  2,642 (10)                 +0.9% (0.5%)
=============================  =========  =========================  =============

Means (standard errors) over 10 seeds, with 4,000 draws, from ``benchmarks/source_options.py``. bartborrow 0.1.0, Python 3.11.7, AMD EPYC with 2 cores.
