RMSE, and ours against the better BART peer's:

==========  ==========  ======  =========  ====================  ============  =====
Data        bartborrow  bartz   stochtree  HistGradientBoosting  RandomForest  Ours
==========  ==========  ======  =========  ====================  ============  =====
triazine    0.1365      0.1371  0.1400     0.1378                0.1318        -0.4%
ozone       4.143       4.106   4.084      4.500                 4.365         +1.4%
baseball    691.4       679.6   696.9      694.7                 704.1         +1.7%
wine.red    0.6244      0.6204  0.6315     0.6080                0.5846        +0.6%
ankara      1.350       1.313   1.496      1.472                 1.410         +2.8%
wine.white  0.7084      0.7022  0.7182     0.6656                0.6359        +0.9%
pole        7.346       7.505   14.83      6.456                 6.683         -2.1%
compactiv   2.229       2.259   2.792      2.621                 2.520         -1.3%
==========  ==========  ======  =========  ====================  ============  =====

Coverage of the 95% intervals for a new observation:

==========  ==========  =====  =========
Data        bartborrow  bartz  stochtree
==========  ==========  =====  =========
triazine    94.1%       94.6%  94.6%
ozone       92.7%       93.9%  93.9%
baseball    93.8%       94.4%  94.3%
wine.red    94.6%       94.8%  95.0%
ankara      94.8%       98.1%  97.0%
wine.white  93.5%       93.8%  93.6%
pole        96.1%       95.8%  96.8%
compactiv   95.6%       95.6%  96.2%
==========  ==========  =====  =========

bartborrow 0.1.0, Python 3.11.7, AMD EPYC with 2 cores.
