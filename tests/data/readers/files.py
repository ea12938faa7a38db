"""Opening a file as a job would."""

from medmatch_dist.data.files import TableFile
from medmatch_dist.data.readers.delimited import read_delimited
from medmatch_dist.data.readers.read import read_table
from medmatch_dist.storage import locate


def opened(path, **keys):
    return read_table(locate(path.parent), TableFile(path=path.name, **keys))[0]


def text(content, **keys):
    content = content.encode() if isinstance(content, str) else content
    return read_delimited(content, TableFile(path="t.csv", **keys), "t.csv")


def cells(table):
    return {column: table.text(column).tolist() for column in table.frame.columns}
