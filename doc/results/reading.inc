CPU seconds and added memory of ``read_trial``, by the rows of an external file with six columns:

===================  =========  ==========  =====  ==========  ===========  =====
Format               s, 10,000  s, 100,000  Ratio  MB, 10,000  MB, 100,000  Ratio
===================  =========  ==========  =====  ==========  ===========  =====
CSV                  0.38       3.74        9.9    8           69           8.2
CSV, decimal commas  0.79       6.26        7.9    8           70           8.3
xlsx                 5.26       54.12       10.3   11          70           6.5
Parquet              0.25       1.99        8.0    15          100          6.5
SAS transport        0.29       2.55        8.7    12          62           5.3
SPSS                 0.23       2.21        9.5    9           61           6.9
===================  =========  ==========  =====  ==========  ===========  =====

A CSV file of a million rows takes 42 s and 665 MB. Files beyond the limits, under caps of 2 GB and 120 s:

=========================  =================  ===
File                       Seconds to refuse  MB
=========================  =================  ===
A file of 1.1 GB           0.00               0
CSV, 6 million rows        0.05               24
CSV, 30,000 columns        0.30               36
CSV, 60 million cells      0.31               140
Parquet, 100 million rows  0.00               7
xlsx, 1.1 GB unpacked      0.01               5
Parquet, 1.1 GB unpacked   0.01               8
SPSS, 1.1 GB unpacked      0.21               16
=========================  =================  ===

From ``python benchmarks/reading.py``: bartborrow 0.1.0, Python 3.11.7, AMD EPYC with 2 cores.
