import sys

from kktsolve.cli.main import main

sys.exit(main())
