"""A finished run of jobs/misspecification.toml beside the published tables, as Markdown.

z is our figure less the published one, in Monte Carlo errors of that difference. The published
figure's error is taken to be ours at its 1,000 replications.
"""

import argparse

import numpy as np
import pandas as pd

import medmatch_dist as mm

FIGURES = ["bias_alpha", "rmse_alpha", "bias_beta", "rmse_beta", "bias_r2_alpha", "bias_r2_beta"]
# Agarwal, An Empirical Model of the Medical Match, online appendix, Tables B.1 to B.3, in order.
PUBLISHED = pd.DataFrame(
    [
        (0.0008, 0.0265, 0.0042, 0.0749, 0.0002, 0.0007),
        (-0.0010, 0.0258, 0.0038, 0.0721, 0.0018, 0.0006),
        (-0.0294, 0.0386, 0.0046, 0.0723, 0.0405, 0.0010),
        (-0.0941, 0.0973, 0.0044, 0.0742, 0.1172, 0.0008),
        (-0.0010, 0.0258, 0.0041, 0.0729, -0.0007, 0.0032),
        (-0.0044, 0.0267, 0.0055, 0.0733, 0.0001, 0.0039),
        (-0.0335, 0.0418, 0.0044, 0.0725, 0.0384, 0.0034),
        (-0.0975, 0.1006, 0.0047, 0.0763, 0.1154, 0.0034),
        (-0.0188, 0.0313, 0.0039, 0.0733, -0.0096, 0.0562),
        (-0.0229, 0.0344, 0.0028, 0.0750, -0.0093, 0.0556),
        (-0.0836, 0.0874, 0.0061, 0.0771, 0.0118, 0.0571),
        (-0.1598, 0.1616, 0.0076, 0.0795, 0.0804, 0.0578),
        (-0.0603, 0.0651, -0.0014, 0.0756, -0.0312, 0.1645),
        (-0.0648, 0.0695, -0.0017, 0.0756, -0.0311, 0.1644),
        (-0.1389, 0.1412, -0.0005, 0.0796, -0.0188, 0.1649),
        (-0.2537, 0.2549, 0.0009, 0.0812, 0.0243, 0.1655),
        (-0.0003, 0.0258, 0.0037, 0.0740, -0.0003, 0.0005),
        (-0.0001, 0.0258, 0.0015, 0.0740, -0.0002, -0.0006),
        (-0.0001, 0.0256, -0.0029, 0.0732, -0.0002, -0.0028),
        (-0.0003, 0.0255, -0.0092, 0.0726, -0.0003, -0.0059),
        (-0.0935, 0.0974, 0.0049, 0.0750, -0.0491, 0.0011),
        (-0.1752, 0.1776, 0.0050, 0.0768, -0.0953, 0.0010),
        (-0.3148, 0.3162, 0.0065, 0.0849, -0.1806, 0.0015),
        (-0.5311, 0.5319, 0.0117, 0.1131, -0.3196, 0.0027),
    ],
    columns=FIGURES,
)
UNMATCHED = {0.05: (0.327, 0.563), 0.1: (0.658, 0.787), 0.2: (1.256, 0.990), 0.4: (2.301, 1.268)}


def compare(table, replications):
    both = np.sqrt(1 + replications / 1000)
    return pd.DataFrame(
        {
            f"z_{name}": (table[name] - PUBLISHED[name]) / (both * table[f"se_{name}"])
            for name in FIGURES
        }
    )


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("folder")
    result = mm.load(parser.parse_args().folder)
    table, replications = result.tables["misspecification"], result.job["study"]["replications"]
    z = compare(table, replications)
    for k, row in table.iterrows():
        design = [f"{row[name]:g}" for name in ("delta_alpha", "delta_beta", "rho", "kappa")]
        pairs = [f"{row[name]:.4f} ({PUBLISHED[name][k]:.4f})" for name in FIGURES]
        print(f"| {' | '.join([*design, *pairs])} | {z.loc[k].abs().max():.1f} |")
    print(f"\n{z.round(1).to_string()}\n")
    for row in table[table.rho > 0].itertuples():
        mean, sd = UNMATCHED[row.rho]
        error = np.sqrt(row.unmatched_sd**2 / replications + sd**2 / 1000)
        print(
            f"| {row.rho:g} | {row.unmatched:.3f} ({mean}) | {row.unmatched_sd:.3f} ({sd}) | "
            f"{(row.unmatched - mean) / error:.1f} |"
        )


if __name__ == "__main__":
    main()
