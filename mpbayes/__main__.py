import sys

from mpbayes.cli import main

sys.exit(main())
