==============================  ==================
Step                            Processor time, ms
==============================  ==================
Fitting the score               71
The analysis, given the scores  7
9,999 permutations              23
==============================  ==================

200 patients of ACTG175 and 400 external controls; medians of 7 runs. bartborrow 0.2.0, Python 3.11.7, AMD EPYC with 2 cores.
