=====================================  ===========================================  ===================  ======
Measure                                Result                                       Target               Met
=====================================  ===========================================  ===================  ======
Two workers against one                1.93 times as fast (60.4 s against 116.2 s)  at least 1.7         yes
Time in sampling, six methods          64% of 232 ms a replicate                    at least 70%         **no**
Time in sampling, BART alone           71% of 107 ms a replicate                    at least 70%         yes
Peak memory, 500 and 5,000 replicates  210.0 and 211.1 MB: 230 bytes a replicate    at most 1,000 bytes  yes
=====================================  ===========================================  ===================  ======

The timed study is 500 replicates of the paper's six methods in Scenario 1, and includes starting the workers. Memory is measured with one BART of 10 trees. Made by ``python benchmarks/simulation_scaling.py`` (bartborrow 0.2.0, Python 3.11.7, AMD EPYC with 2 cores).
