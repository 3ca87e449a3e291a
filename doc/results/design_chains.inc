=======================  ================  ================  ================
Mean over the drifts     Trial only        Adaptive          Robust
=======================  ================  ================  ================
Type I error, %          2.5, -0.1 (0.2)   2.6, +0.1 (0.2)   3.3, +0.1 (0.1)
The same at its peak, %  2.5, -0.1 (0.2)   2.6, +0.1 (0.2)   7.4, -0.1 (0.2)
Power, %                 60.2, +0.2 (0.4)  62.0, +0.1 (0.4)  62.0, -0.2 (0.2)
Coverage, %              95.5, -0.2 (0.2)  95.3, -0.3 (0.2)  94.0, -0.3 (0.1)
No answer, %             0.0, +0.0 (0.0)   0.0, +0.0 (0.0)   0.0, +0.0 (0.0)
Interval's length        89.3, -0.3 (0.1)  87.9, -0.3 (0.1)  87.3, -0.3 (0.1)
=======================  ================  ================  ================

Each cell has the figure with full chains, and its change with short ones (Monte Carlo error), on the same 2,000 trials. Run with bartborrow 0.2.0, Python 3.11.7, AMD EPYC with 2 cores.
