=============  ===========  =======  ==========
External rows  CPU seconds  Peak MB  Report, kB
=============  ===========  =======  ==========
100            9.7          265      203
10,000         12.3         271      200
100,000        33.2         346      202
=============  ===========  =======  ==========

Beyond the cost of the first row, ten times the rows take 8.9 times the time and 13.7 times the memory. Each run is ``bartborrow analyze`` with its report, on a trial of 200 with a continuous outcome and four covariates, and short chains: ``--chains 2 --burn 100 --draws 250 --jobs 1``. From ``python benchmarks/analysis_scaling.py``: bartborrow 0.1.0, Python 3.11.7, AMD EPYC with 2 cores.
