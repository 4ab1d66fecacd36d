"""The cross-nested fit of US county-to-county moves: python -m benchmarks.migration

Reads ../shared/data/migration.
"""

import time

from tests.published import migration_cross_nested

from .measure import machine, peak_megabytes


def main() -> None:
    began = time.perf_counter()
    model, data = migration_cross_nested()
    fit = model.fit(data, progress=False)
    fit.std_errors()
    print(machine())
    print(
        f"From the CSV files to standard errors: {time.perf_counter() - began:.1f} s,"
        f" {peak_megabytes():.0f} MB at the peak, log-likelihood {fit.loglikelihood:,.4f}"
    )


if __name__ == "__main__":
    main()
