import sys

from medmatch_dist.cli.main import main

sys.exit(main())
