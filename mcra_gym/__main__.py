import sys

from mcra_gym.cli import main

sys.exit(main())
