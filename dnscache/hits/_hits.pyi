from collections.abc import Callable

from dnscache.hits import table
from dnscache.hits.loop import Serve

serve: Serve
Table: Callable[[], table.Table]
