"""Tables from Parquet files."""

import io

import pandas as pd

from jaxeco.errors import DataError
from jaxeco.io.tables.rows import check_cells


def is_parquet(raw: bytes, name: str) -> bool:
    return raw[:4] == raw[-4:] == b"PAR1" or name.lower().endswith(".parquet")


def parquet_table(raw: bytes, name: str) -> pd.DataFrame:
    """A file's table, in the types that a text file's columns get."""
    import pyarrow as pa
    from pyarrow.parquet import ParquetFile

    try:
        file = ParquetFile(io.BytesIO(raw))
        check_cells(file.metadata.num_rows * file.metadata.num_columns, name)
        table = file.read(use_threads=False)
        table.validate(full=True)
        frame = table.to_pandas(date_as_object=False, use_threads=False)
        for field in table.schema:
            if field.name not in frame.columns or not frame.columns.is_unique:
                continue
            values = frame[field.name]
            if pa.types.is_decimal(field.type):
                frame[field.name] = values.astype(float)
            elif pa.types.is_time(field.type):
                frame[field.name] = values.map(str, na_action="ignore")
            elif pa.types.is_timestamp(field.type) and field.type.tz:
                frame[field.name] = values.dt.tz_localize(None)
    except DataError:
        raise
    except Exception as error:  # Damage shows in Arrow, in the JSON of the schema, or in pandas.
        raise DataError(
            f"{name} cannot be read as Parquet ({str(error)[:120]}). Save it again, or as CSV."
        ) from None
    return frame
