===================================================  ==========
Check                                                Met
===================================================  ==========
Scenarios 1 and 3: cells within 3.5 errors or 5%     168 of 168
The same cells within 3.5 errors alone               167 of 168
Scenario 2: BART's RMSE and length within 10%        6 of 6
Scenario 2: tables in which BART has the least PEHE  3 of 3
===================================================  ==========

Of 18,000 analyses, 0 failed and 1 gave a warning.

Each row has 500 replicates. Made in 36.4 minutes by 1 worker(s) (bartborrow 0.1.0, Python 3.11.7, AMD EPYC with 2 cores).
