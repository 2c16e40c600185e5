"""spark-submit jobs/validate.py [the arguments of `flywheel validate`]"""

import sys

from flywheel_spark.cli import main

if __name__ == "__main__":
    sys.exit(main(["validate", *sys.argv[1:]]))
