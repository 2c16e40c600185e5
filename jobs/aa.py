"""spark-submit jobs/aa.py [the arguments of `flywheel aa`]"""

import sys

from flywheel_spark.cli import main

if __name__ == "__main__":
    sys.exit(main(["aa", *sys.argv[1:]]))
