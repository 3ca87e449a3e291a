===================  =====  ===========  ===========  ===========  ===========
External controls    From   CATE         Lower        Upper        Length
===================  =====  ===========  ===========  ===========  ===========
Trial alone          ours   4.38 (0.02)  2.09 (0.09)  6.68 (0.09)  4.58 (0.13)
\                    paper  4.38         2.06         6.70         4.64
1: alike             ours   4.41 (0.07)  2.21 (0.13)  6.63 (0.13)  4.42 (0.16)
\                    paper  4.38         2.14         6.60         4.46
2: milder patients   ours   4.42 (0.05)  2.28 (0.11)  6.57 (0.12)  4.29 (0.15)
\                    paper  4.38         2.10         6.65         4.55
3: shifted outcomes  ours   4.38 (0.08)  2.18 (0.11)  6.59 (0.13)  4.41 (0.14)
\                    paper  4.33         2.10         6.57         4.47
===================  =====  ===========  ===========  ===========  ===========

Ours are the mean (SD) over 100 seeds. The paper's trial-only figures lie at most 0.5 Monte Carlo errors from ours, which is within the limit of 3.5.

===================  ==============  ===================  ===================  =========
External controls    Rejected at 5%  Rate (95% interval)  Median p (range)     Paper's p
===================  ==============  ===================  ===================  =========
1: alike             0 of 20         0% (0% to 17%)       0.82 (0.29 to 1.00)  0.68
2: milder patients   0 of 20         0% (0% to 17%)       0.86 (0.62 to 1.00)  0.94
3: shifted outcomes  12 of 20        60% (36% to 81%)     0.04 (0.01 to 0.33)  0.02
===================  ==============  ===================  ===================  =========

Made in 9.2 minutes by 1 worker(s) (bartborrow 0.1.0, Python 3.11.7, AMD EPYC with 2 cores).
