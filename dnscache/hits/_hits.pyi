from dnscache.hits import table
from dnscache.hits.loop import Serve

serve: Serve

# It has the documented methods of the Python table, but none of its attributes.
Table = table.Table
