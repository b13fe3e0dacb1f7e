from dnscache.formats.importing import DEFAULT_MAX_SIZE as DEFAULT_MAX_SIZE
from dnscache.formats.importing import too_large as too_large
