=============  ===========  =======  ==========
External rows  CPU seconds  Peak MB  Report, kB
=============  ===========  =======  ==========
100            4.2          261      168
10,000         5.1          265      193
100,000        11.2         334      195
=============  ===========  =======  ==========

Beyond the cost of the first row, ten times the rows take 8.1 times the time and 22.0 times the memory. Each run is ``bartborrow analyze`` with its report, on a trial of 200 with a continuous outcome and four covariates, and short chains: ``--chains 2 --burn 100 --draws 250 --jobs 1``. From ``python benchmarks/analysis_scaling.py``: bartborrow 0.2.0, Python 3.11.7, AMD EPYC with 2 cores.
