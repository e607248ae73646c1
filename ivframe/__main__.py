import sys

from ivframe.cli import main

sys.exit(main())
