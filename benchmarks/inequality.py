"""How often the 95% limits of poverty and inequality hold the true value, in simulated incomes.

    python benchmarks/inequality.py [--samples N]

It prints a Markdown table. Samples are stacked in one table, each in strata of its own and with its
own poverty line, so that one call with `by="sample"` answers for many. The first of each kind is
also analysed alone, and the run stops unless both ways agree.
"""

import argparse

import numpy as np
import pyarrow as pa

from sqlsurvey import Design, Survey

SEED = 2001
AREAS, PEOPLE, TAKEN = 10_000, 100, 10
"""The population's areas, the people in each, and how many of those a sample takes."""
SAMPLED_AREAS = (50, 500)
DOMAIN_SHARE = 0.2
ROWS_AT_ONCE = 250_000
MEASURES = {
    "Poverty rate": ("poverty", {}),
    "Poverty gap": ("poverty", {"alpha": 1}),
    "Gini coefficient": ("gini", {}),
    "Quintile share ratio": ("share_ratio", {}),
}
DOMAINS = {"all": None, "domain": "member"}


def populations(generator):
    """Incomes, as areas by people, under each shape, and who is in the domain, which earns less."""
    member = generator.random((AREAS, PEOPLE)) < DOMAIN_SHARE
    level = 20_000 * generator.lognormal(0, 0.2, (AREAS, 1)) * np.where(member, 0.8, 1)
    shapes = {
        "Lognormal": generator.lognormal(0, 0.5, member.shape),
        # The log-logistic distribution, whose top follows Pareto's law with index 3.
        "Pareto tail": np.exp(generator.logistic(0, 1 / 3, member.shape)),
    }
    return {name: level * shape for name, shape in shapes.items()}, member


def true_values(incomes, inside):
    """The population's figures by NumPy, in the order of `MEASURES`."""
    line = 0.6 * np.quantile(incomes, 0.5, method="inverted_cdf")
    y = np.sort(incomes[inside])
    low, high = np.quantile(y, [0.2, 0.8], method="inverted_cdf")
    gini = 2 * (np.arange(len(y)) + 0.5) @ y / (len(y) * y.sum()) - 1
    gap = np.maximum(1 - y / line, 0).mean()
    return np.mean(y < line), gap, gini, y[y > high].sum() / y[y <= low].sum()


def stacked(incomes, member, areas, samples, generator):
    """Areas drawn with replacement, and people within them without."""
    drawn = generator.integers(AREAS, size=(samples * areas, 1))
    people = generator.random((len(drawn), PEOPLE)).argsort()[:, :TAKEN]
    draws = np.repeat(np.arange(len(drawn)), TAKEN)
    columns = {"income": incomes[drawn, people].ravel(), "member": member[drawn, people].ravel()}
    return pa.table(columns | {"sample": draws // areas, "area": draws})


def limits(survey, method, **options):
    table = getattr(survey, method)("income", **options).to_arrow()
    return np.column_stack([table[name].to_numpy() for name in ("ci_low", "ci_high")])


def coverage(incomes, member, areas, samples, generator):
    """Domains by measures: the share of samples whose limits hold the truth. A null is a miss."""
    design = Design(weight=AREAS * PEOPLE / (areas * TAKEN), strata="sample", cluster="area")
    truths = [true_values(incomes, member | (where is None)) for where in DOMAINS.values()]
    hits, at_once = np.zeros(np.shape(truths)), ROWS_AT_ONCE // (areas * TAKEN)
    for done in range(0, samples, at_once):
        table = stacked(incomes, member, areas, min(at_once, samples - done), generator)
        with Survey(table, design) as together, Survey(table[: areas * TAKEN], design) as alone:
            for d, where in enumerate(DOMAINS.values()):
                for m, (method, arguments) in enumerate(MEASURES.values()):
                    options = arguments | {"where": where, "df": areas - 1}
                    apart = {"within": "sample"} if method == "poverty" else {}
                    found = limits(together, method, by="sample", **options, **apart)
                    if not done:
                        np.testing.assert_allclose(found[:1], limits(alone, method, **options))
                    low, high = found.T
                    hits[d, m] += np.sum((low <= truths[d][m]) & (truths[d][m] <= high))
    return hits / samples


def main():
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--samples", type=int, default=1_500, help="for each row of the table")
    samples = parser.parse_args().samples
    generator = np.random.default_rng(SEED)
    shapes, member = populations(generator)
    print(f"| Incomes | Rows | {' | '.join(MEASURES)} |\n|---|---|{'---|' * len(MEASURES)}")
    for shape, incomes in shapes.items():
        for areas in SAMPLED_AREAS:
            rows = areas * TAKEN
            titles = f"All {rows:,}", f"A domain of about {DOMAIN_SHARE * rows:,.0f} of them"
            found = coverage(incomes, member, areas, samples, generator)
            for title, shares in zip(titles, found, strict=True):
                print(f"| {shape} | {title} | {' | '.join(f'{100 * s:.1f}' for s in shares)} |")
    error = 100 * np.sqrt(0.95 * 0.05 / samples)
    print(
        f"\nPercent of {samples:,} samples. At 95, its Monte Carlo standard error is {error:.1f}."
    )


if __name__ == "__main__":
    main()
