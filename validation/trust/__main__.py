import sys

from validation.tables import finish, workers
from validation.trust.suite import trust

with workers() as pool:
    trust(pool, int(sys.argv[1]), int(sys.argv[2]), sys.argv[3:])
finish()
