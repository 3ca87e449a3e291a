"""Results printed in Zhou and Ji (2021), "Incorporating External Data into the Analysis of
Clinical Trials via Bayesian Additive Regression Trees", for comparison with ours.
"""

N_REPLICATES = 500

# Tables 1 to 3, all times 100. For each setting and scenario, a metric's values follow the
# order of METHODS; Tables 2 and 3 have only the three that borrow.
METHODS = ("BART", "HLM", "NNHM", "BART-", "HLM-", "NNHM-")
SIMULATIONS: dict[tuple[str, int], dict[str, tuple[float, ...]]] = {
    ("agree", 1): {
        "bias": (-0.48, 0.19, -2.54, -0.52, -0.45, -0.21),
        "posterior_rmse": (4.27, 6.00, 10.50, 4.81, 4.29, 9.29),
        "coverage": (95.6, 100.0, 96.6, 93.8, 96.0, 96.0),
        "interval_length": (13.00, 20.73, 31.43, 14.10, 13.31, 28.29),
        "pehe": (8.15, 13.21, 20.40, 11.79, 11.04, 20.08),
        "type_i_error": (2.0, 0.2, 0.8, 3.4, 1.8, 2.6),
        "power": (77.4, 46.0, 14.2, 71.6, 75.8, 26.0),
    },
    ("agree", 2): {
        "bias": (0.59, -2.45, 4.71, -0.89, -1.22, 1.37),
        "posterior_rmse": (20.56, 22.50, 40.55, 22.41, 22.32, 47.23),
        "coverage": (93.8, 95.4, 94.2, 93.6, 95.8, 98.6),
        "interval_length": (56.15, 65.27, 115.36, 61.29, 65.78, 150.74),
        "pehe": (35.20, 45.96, 155.10, 49.02, 40.58, 154.94),
        "type_i_error": (6.2, 3.4, 7.0, 5.6, 3.4, 1.8),
        "power": (55.8, 40.2, 27.2, 48.8, 43.6, 11.0),
    },
    ("agree", 3): {
        "bias": (0.10, 0.09, 0.08, 0.09, 0.10, 0.10),
        "posterior_rmse": (3.75, 3.99, 3.68, 3.84, 4.22, 3.98),
        "coverage": (94.6, 97.0, 96.4, 93.4, 96.4, 97.0),
        "interval_length": (10.63, 11.85, 10.97, 10.68, 12.61, 11.77),
        "pehe": (4.37, 5.59, 2.10, 4.83, 6.51, 2.31),
        "type_i_error": (5.6, 3.2, 3.4, 6.4, 3.4, 3.8),
        "power": (90.6, 87.0, 90.6, 90.2, 84.4, 87.6),
    },
    ("differ", 1): {
        "bias": (-0.47, -0.52, -1.34),
        "posterior_rmse": (4.38, 6.65, 10.75),
        "coverage": (96.4, 100.0, 99.2),
        "interval_length": (13.45, 23.49, 34.57),
        "pehe": (8.62, 11.72, 20.15),
        "type_i_error": (2.2, 0.0, 0.4),
        "power": (74.8, 23.8, 12.4),
    },
    ("differ", 2): {
        "bias": (1.28, -1.63, 2.66),
        "posterior_rmse": (20.91, 21.91, 35.74),
        "coverage": (90.8, 95.0, 87.4),
        "interval_length": (55.60, 62.15, 92.35),
        "pehe": (40.35, 45.95, 154.99),
        "type_i_error": (9.0, 5.2, 10.6),
        "power": (58.0, 44.0, 37.6),
    },
    ("differ", 3): {
        "bias": (-0.61, -0.16, -0.11),
        "posterior_rmse": (3.83, 4.14, 3.95),
        "coverage": (93.6, 95.8, 96.2),
        "interval_length": (10.69, 12.17, 11.56),
        "pehe": (4.58, 5.78, 2.32),
        "type_i_error": (2.8, 2.8, 3.8),
        "power": (84.8, 82.0, 86.4),
    },
    ("mixed", 1): {
        "bias": (-0.28, -0.27, -1.71),
        "posterior_rmse": (4.32, 5.39, 9.96),
        "coverage": (94.2, 99.8, 98.0),
        "interval_length": (12.63, 17.99, 30.38),
        "pehe": (8.47, 11.08, 20.18),
        "type_i_error": (5.2, 0.6, 2.0),
        "power": (76.8, 51.2, 15.4),
    },
    ("mixed", 2): {
        "bias": (0.79, -0.91, 5.95),
        "posterior_rmse": (20.37, 21.41, 39.56),
        "coverage": (92.4, 95.0, 95.0),
        "interval_length": (56.67, 62.98, 112.96),
        "pehe": (36.24, 45.09, 154.42),
        "type_i_error": (7.0, 3.4, 7.6),
        "power": (56.0, 43.4, 27.6),
    },
    ("mixed", 3): {
        "bias": (-0.34, -0.18, -0.17),
        "posterior_rmse": (3.83, 4.15, 3.97),
        "coverage": (92.0, 92.6, 93.8),
        "interval_length": (10.54, 11.86, 11.39),
        "pehe": (4.35, 5.30, 2.36),
        "type_i_error": (5.4, 3.8, 4.6),
        "power": (85.6, 80.8, 84.0),
    },
}

# Table 4, by scenario of the synthetic controls; 0 is the trial alone.
ACUPUNCTURE: dict[int, dict[str, float]] = {
    0: {"estimate": 4.38, "lower": 2.06, "upper": 6.70, "length": 4.64},
    1: {"estimate": 4.38, "lower": 2.14, "upper": 6.60, "length": 4.46, "pvalue": 0.68},
    2: {"estimate": 4.38, "lower": 2.10, "upper": 6.65, "length": 4.55, "pvalue": 0.94},
    3: {"estimate": 4.33, "lower": 2.10, "upper": 6.57, "length": 4.47, "pvalue": 0.02},
}
