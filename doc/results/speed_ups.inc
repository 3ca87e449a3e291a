==============================  =========  ========  ========  ==========
Job                             0.1.0, ms  Now, ms   Speed-up  Difference
==============================  =========  ========  ========  ==========
Fit, 225 rows                   103.8      91.9      1.13      0
Fit, 1,000 rows                 161.2      157.7     1.10      0
Fit, 10,000 rows                766.3      600.3     1.19      0
One chain, 100,000 rows         2,100.7    1,781.5   1.15      0
First ``predict``, 10,000 rows  176.6      22.0      8.10      0
Later ``predict``, 10,000 rows  185.3      17.6      11.36     0
First ``predict``, one row      2.2        0.9       2.56      0
Later ``predict``, one row      2.2        0.3       7.18      0
GBSG and Rotterdam: the answer  8,711.0    4,364.5   1.82      4e-01
The same, with its report       83,012.3   14,137.6  5.94      4e-01
==============================  =========  ========  ========  ==========

The speed-up is the median ratio of CPU times, over 2 to 15 turns. The difference is the largest between the two builds' draws, over the largest draw. GBSG's draws differ because two skewed covariates now have other cuts. bartborrow 0.2.0, Python 3.11.7, AMD EPYC with 2 cores.
