"""Bias and coverage of a whole chain of weighting steps, over samples of California's schools.

    python benchmarks/weighting.py [--samples N]

Each sample is stratified by type of school. Schools with more subsidised meals respond less, and
also score lower. The chain adjusts for nonresponse in three classes of that share, rakes to two
margins, and trims. It prints a Markdown table.

Samples are stacked in batches, and each step works within `sample`. The k-th schools of a stratum
make one cluster, so that the samples share their replicates. The first sample is also analysed
alone, and the run stops unless both ways agree.
"""

import argparse
from pathlib import Path

import numpy as np
import pyarrow as pa
import pyarrow.csv

from sqlsurvey import Design, Survey

SEED = 2000
POPULATION = pyarrow.csv.read_csv(
    Path(__file__).resolve().parent.parent / "examples" / "apipop.csv"
).select(["stype", "awards", "meals", "api00", "api.stu"])
VALUES = {name: POPULATION[name].to_numpy() for name in POPULATION.column_names}
SAMPLED = {"E": 100, "M": 50, "H": 50}
CLASSES = np.digitize(VALUES["meals"], [33, 67])
RESPONSE_RATES = np.array([0.9, 0.7, 0.5])
MARGINS = {
    name: dict(zip(*(part.tolist() for part in np.unique_counts(VALUES[name])), strict=True))
    for name in ("stype", "awards")
}
DESIGN = Design(strata="stype", cluster="place", population="size")
TRUTHS = {
    "Mean of api00": VALUES["api00"].mean(),
    "Mean of api.stu": VALUES["api.stu"].mean(),
    "Share with api00 < 600": np.mean(VALUES["api00"] < 600),
}
VARIABLES = ["api00", "api.stu", "api00 < 600"]
METHODS = ["Unadjusted", "Linearisation", "Jackknife", "Bootstrap"]
BOOTSTRAP_COUNT = 100
BATCH = 50


def draw(generator, number):
    strata = {name: np.flatnonzero(VALUES["stype"] == name) for name in SAMPLED}
    rows = np.concatenate([generator.choice(strata[h], n, False) for h, n in SAMPLED.items()])
    added = {
        "sample": np.full(len(rows), number),
        "place": np.arange(len(rows)),
        "size": [len(strata[name]) for name in VALUES["stype"][rows]],
        "band": CLASSES[rows],
        "responded": generator.random(len(rows)) < RESPONSE_RATES[CLASSES[rows]],
    }
    return pa.table(POPULATION.take(rows).to_pydict() | added)


def chain(survey, samples):
    margins = {
        ("sample", name): {(n, level): counts[level] for n in range(samples) for level in counts}
        for name, counts in MARGINS.items()
    }
    raked = survey.nonresponse("responded", by=["sample", "band"]).rake(margins)
    return raked.trim(upper=2, relative=True, by="sample")


def means(survey, **options):
    """Samples by variables by estimate, se, low and high."""
    table = survey.mean(VARIABLES, by="sample", deff=None, **options).to_arrow()
    table = table.select(["estimate", "se", "ci_low", "ci_high", "variable"])
    *numbers, names = (column.to_numpy() for column in table.columns)
    return np.stack([np.column_stack(numbers)[names == name] for name in VARIABLES], axis=1)


def figures(samples, seed):
    """Samples by methods by variables by figures."""
    with Survey(pa.concat_tables(samples), DESIGN, threads=1) as survey:
        resampled = survey.make_replicates("bootstrap", count=BOOTSTRAP_COUNT, seed=seed)
        starts = survey, survey.make_replicates("jkn"), resampled
        adjusted = [means(chain(start, len(samples))) for start in starts]
        return np.stack([means(survey, where="responded"), *adjusted], axis=1)


def batches(count, generator):
    for start in range(0, count, BATCH):
        samples = [draw(generator, n) for n in range(min(BATCH, count - start))]
        found = figures(samples, seed=start)
        if not start:
            np.testing.assert_allclose(found[:1], figures(samples[:1], seed=start), rtol=1e-8)
        yield found


def cells(found, truth):
    estimate, se, low, high = found.T
    covered, spread = np.mean((low <= truth) & (truth <= high)), estimate.std(ddof=1)
    return [
        f"{100 * (estimate.mean() / truth - 1):+.1f}",
        f"{np.sqrt(np.mean(se**2)) / spread:.2f}",
        f"{100 * covered:.1f} ± {100 * np.sqrt(covered * (1 - covered) / len(se)):.1f}",
    ]


def main():
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--samples", type=int, default=1500)
    samples = parser.parse_args().samples
    if samples < 2:
        parser.error("--samples must be 2 or more")
    generator = np.random.default_rng(SEED)
    found = np.concatenate(list(batches(samples, generator)))
    print("| Estimate | Method | Bias, % | se / true error | Coverage, % |\n|---|---|---|---|---|")
    for target, (title, truth) in enumerate(TRUTHS.items()):
        for number, method in enumerate(METHODS):
            row = ["" if number else title, method, *cells(found[:, number, target], truth)]
            print(f"| {' | '.join(row)} |")
    print(
        f"\nFrom {samples:,} samples, ± the Monte Carlo standard error. The true error is the "
        "estimates' standard deviation, and coverage is that of 95% limits."
    )


if __name__ == "__main__":
    main()
