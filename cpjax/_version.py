"""Which cpjax is running."""

import time

__version__ = "0.1.0"

IMPORT_TIME = time.time()
