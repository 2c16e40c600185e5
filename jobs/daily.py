"""spark-submit jobs/daily.py [the arguments of `flywheel daily`]"""

import sys

from flywheel_spark.cli import main

if __name__ == "__main__":
    sys.exit(main(["daily", *sys.argv[1:]]))
