from collections.abc import Callable

from dnscache.hits import ready
from dnscache.hits.loop import Serve

serve: Serve
Table: Callable[[], ready.Table]
