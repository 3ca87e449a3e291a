=======================  ==========  =================  =============  ==============
Trial                    Covariates  The paper's model  Joint          Ratio of times
=======================  ==========  =================  =============  ==============
acupuncture, continuous  5           0.34 s; 2,000      0.24 s; 1,731  0.81 (1.12)
actg175, continuous      15          0.36 s; 1,836      0.37 s; 1,863  1.00 (1.24)
placenta, binary         8           0.37 s; 865        0.22 s; 2,914  0.18
stroke, binary           12          0.37 s; 702        0.47 s; 1,789  0.50
gbsg, survival           7           0.50 s; 1,379      0.47 s; 1,571  0.82
actg175, survival        15          0.41 s; 1,326      0.47 s; 1,520  0.99
Scenario 1, continuous   1           0.22 s; 1,910      0.16 s; 1,319  1.05 (1.40)
=======================  ==========  =================  =============  ==============

Means over 20 draws of each trial.

CPU time on one core. bartborrow 0.2.0, Python 3.11.7, AMD EPYC with 2 cores.
