==============================================  ===========  ============  ==============  ===============
Setting                                         Gap          Control mean  Gap, uncentred  Mean, uncentred
==============================================  ===========  ============  ==============  ===============
Splits on the source                            440 (103)    828 (155)
``source_terms='intercept', source_scale=1.0``  424 (126)    922 (199)     386 (39)        1,087 (163)
``source_terms='intercept', source_scale=0.1``  1,271 (173)  1,265 (164)   71 (10)         80 (16)
``source_terms='linear', source_scale=1.0``     240 (43)     969 (145)     495 (127)       1,022 (171)
``source_terms='linear', source_scale=0.1``     777 (191)    1,301 (172)   134 (43)        101 (17)
==============================================  ===========  ============  ==============  ===============

Means (standard errors) over 8 trials, with 2,000 draws, from ``benchmarks/source_options.py``. bartborrow 0.1.0, Python 3.11.7, AMD EPYC with 2 cores.
