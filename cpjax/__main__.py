"""``python -m cpjax``."""

from cpjax.cli import main

raise SystemExit(main())
