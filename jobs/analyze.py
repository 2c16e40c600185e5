"""spark-submit jobs/analyze.py [the arguments of `flywheel analyze`]"""

import sys

from flywheel_spark.cli import main

if __name__ == "__main__":
    sys.exit(main(["analyze", *sys.argv[1:]]))
