"""Reading Parquet and Feather files."""

import pyarrow as pa

from medmatch_dist.data.files import TableFile
from medmatch_dist.data.readers import sizes
from medmatch_dist.data.table import Table


def read_parquet(content: bytes, file: TableFile, source: str) -> Table:
    from pyarrow import parquet

    opened = parquet.ParquetFile(pa.BufferReader(content))
    sizes.check_shape(opened.metadata.num_rows, opened.metadata.num_columns, source)
    return Table.from_frame(opened.read(), source, file.decimal)


def read_feather(content: bytes, file: TableFile, source: str) -> Table:
    from pyarrow import feather

    return Table.from_frame(feather.read_table(pa.BufferReader(content)), source, file.decimal)
