CPU seconds and added memory of ``read_trial``, by the rows of an external file with six columns:

===================  =========  ==========  =====  ==========  ===========  =====
Format               s, 10,000  s, 100,000  Ratio  MB, 10,000  MB, 100,000  Ratio
===================  =========  ==========  =====  ==========  ===========  =====
CSV                  0.37       4.46        12.0   8           75           9.2
CSV, decimal commas  0.81       6.14        7.6    8           77           9.3
xlsx                 5.30       49.13       9.3    11          69           6.4
Parquet              0.19       2.41        12.6   15          104          6.7
SAS transport        0.45       2.71        6.0    12          64           5.5
SPSS                 0.32       2.92        9.3    8           68           8.1
===================  =========  ==========  =====  ==========  ===========  =====

A CSV file of a million rows takes 44 s and 747 MB. Files beyond the limits, under caps of 2 GB and 60 s:

=========================  =================  ===
File                       Seconds to refuse  MB
=========================  =================  ===
A file of 1.1 GB           0.00               0
CSV, 6 million rows        0.07               24
CSV, 30,000 columns        0.38               36
CSV, 60 million cells      0.43               140
Parquet, 100 million rows  0.00               7
xlsx, 1.1 GB unpacked      0.01               5
Parquet, 1.1 GB unpacked   0.01               8
SPSS, 1.1 GB unpacked      0.18               16
=========================  =================  ===

From ``python benchmarks/reading.py``: bartborrow 0.1.0, Python 3.11.7, AMD EPYC with 2 cores.
