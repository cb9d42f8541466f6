"""Read back the weights that a survey writes."""

import warnings

import numpy as np
import pyarrow.parquet as pq


def written(survey, folder):
    with warnings.catch_warnings():
        # Writing may say that replicates show the design, which is tested with writing.
        warnings.filterwarnings("ignore", ".*reveal")
        survey.write(folder / "written.parquet", nonrespondents=True)
    return pq.read_table(folder / "written.parquet")


def weights_of(survey, folder):
    """The weight and then each replicate, by rows."""
    table = written(survey, folder)
    return np.array([table[n].to_numpy() for n in table.column_names if "final_weight" in n])


def factors_of(survey, folder):
    """Replicates by rows."""
    weights = weights_of(survey, folder)
    return weights[1:] / weights[0]
