"""spark-submit jobs/study.py [the arguments of `flywheel study`]"""

import sys

from flywheel_spark.cli import main

if __name__ == "__main__":
    sys.exit(main(["study", *sys.argv[1:]]))
