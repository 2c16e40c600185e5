"""spark-submit jobs/plan.py [the arguments of `flywheel plan`]"""

import sys

from flywheel_spark.cli import main

if __name__ == "__main__":
    sys.exit(main(["plan", *sys.argv[1:]]))
