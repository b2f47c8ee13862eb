"""The levels of `scale_by`."""

import numpy as np

from ssnpblup.errors import InputError
from ssnpblup.inputs.data import Classes, Records
from ssnpblup.inputs.tables.texts import show


def refuse_single_records(scales: Classes, records: Records) -> None:
    is_alone = np.r_[np.bincount(scales.codes[scales.codes >= 0]) == 1, False][scales.codes]
    if is_alone.mean() > 0.5:
        first = int(is_alone.argmax())
        raise InputError(
            f"{records.file}: {is_alone.sum():,} of {len(records):,} records are alone in their level of "
            f"{scales.name!r}, such as {show(scales.levels, scales.codes[first])} on line {records.line[first]}. A "
            "scale for each would leave the breeding values nothing. Take model.scale_by from larger classes, such "
            "as herd and year."
        )
