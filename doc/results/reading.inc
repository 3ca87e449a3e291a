CPU seconds and added memory of ``read_trial``, by the rows of an external file with six columns:

===================  =========  ==========  =====  ==========  ===========  =====
Format               s, 10,000  s, 100,000  Ratio  MB, 10,000  MB, 100,000  Ratio
===================  =========  ==========  =====  ==========  ===========  =====
CSV                  0.08       0.56        7.5    9           56           6.5
CSV, decimal commas  0.08       0.57        6.9    9           61           6.5
xlsx                 0.36       3.10        8.7    13          76           5.6
Parquet              0.07       0.32        4.8    16          98           6.3
SAS transport        0.07       0.53        7.7    11          67           5.9
SPSS                 0.06       0.40        6.9    10          67           7.0
===================  =========  ==========  =====  ==========  ===========  =====

Mean CPU seconds for 100,000 rows, in turns with release 0.1.0:

===================  =====  =============  ============  =============
Format               Turns  Release 0.1.0  This version  Times as fast
===================  =====  =============  ============  =============
CSV                  5      2.09           0.49          4.2
CSV, decimal commas  3      3.41           0.47          7.2
xlsx                 1      16.25          2.81          5.8
===================  =====  =============  ============  =============

A CSV file of a million rows takes 3 s and 525 MB. Files beyond the limits, under caps of 2 GB and 120 s:

=========================  =================  ===
File                       Seconds to refuse  MB
=========================  =================  ===
A file of 1.1 GB           0.00               0
CSV, 6 million rows        0.03               24
CSV, 30,000 columns        0.16               39
CSV, 60 million cells      0.19               140
Parquet, 100 million rows  0.00               7
xlsx, 1.1 GB unpacked      0.01               5
Parquet, 1.1 GB unpacked   0.00               9
SPSS, 1.1 GB unpacked      0.06               13
=========================  =================  ===

From ``python benchmarks/reading.py --baseline FOLDER``: bartborrow 0.2.0, Python 3.11.7, AMD EPYC with 2 cores.
