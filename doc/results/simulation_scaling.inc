=====================================  ==========================================  ===================  ===
Measure                                Result                                      Target               Met
=====================================  ==========================================  ===================  ===
Two workers against one                1.75 times as fast (49.0 s against 85.7 s)  at least 1.7         yes
Time in sampling, six methods          72% of 428 ms a replicate                   at least 70%         yes
Time in sampling, BART alone           80% of 233 ms a replicate                   at least 70%         yes
Peak memory, 500 and 5,000 replicates  210.2 and 211.1 MB: 211 bytes a replicate   at most 1,000 bytes  yes
=====================================  ==========================================  ===================  ===

The timed study is 200 replicates of the paper's six methods in Scenario 1, and includes starting the workers. Memory is measured with one BART of 10 trees. Made by ``python benchmarks/simulation_scaling.py --replicates 200`` (bartborrow 0.1.0, Python 3.11.7, AMD EPYC with 2 cores).
