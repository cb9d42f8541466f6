"""Open a source and its design as a dataset."""

from typing import Any

from sqlsurvey.core.dataset import Dataset
from sqlsurvey.data.opening import connect, resolve
from sqlsurvey.design.values import Design
from sqlsurvey.errors import require_choice


def open_dataset(
    source: Any, design: Design, whole_sample: bool = False, **resources: Any
) -> Dataset:
    """Read only the schema. `resources` are the engine's options, as `Survey` takes them."""
    require_choice("whole_sample", whole_sample, (True, False))
    engine, relation = connect(source, **resources)
    try:
        joint = None if design.replicates else design.stages[0].joint
        dataset = Dataset(
            engine,
            relation,
            design,
            None if joint is None else resolve(joint, engine),
            whole_sample=whole_sample,
        )
        _ = dataset.replicates  # A pattern that matches nothing is refused now.
    except BaseException:
        engine.close()
        raise
    return dataset
