"""The version of cpjax, and the time at which this process imported it."""

import time

__version__ = "0.2.0"
"""The version of cpjax, such as ``"0.2.0"``. Every fit and sweep records it."""

# A source file that changed after this time may differ from the code that is running.
IMPORT_TIME = time.time()
