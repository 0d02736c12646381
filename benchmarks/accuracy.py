"""The Galerkin route against `adda` on seeded hard models. The arguments are a range of seeds."""

import sys
from collections import Counter
from pathlib import Path

from measuring import table

sys.path.append(str(Path(__file__).parents[1] / "tests"))

from study_models import KINDS, comparisons, study_model

RTOLS = 1e-6, 1e-9, 1e-4


def main(first=0, last=216):
    counts, worst = Counter(), dict.fromkeys(KINDS, 0.0)
    for seed in range(first, last):
        (model, kind, scale), rtol = study_model(seed), RTOLS[seed // 18 % 3]
        found = list(comparisons(model, scale, rtol))
        errors = [error for _, error, _ in found if error is not None]
        counts[kind, "models"] += 1
        counts[kind, "values"] += len(found)
        counts[kind, "refused"] += len(found) - len(errors)
        counts[kind, "refused whole"] += not errors
        counts[kind, "missed"] += sum(not error <= rtol for error in errors)
        worst[kind] = max([worst[kind], *(error / rtol for error in errors)])
    columns = ["models", "refused whole", "values", "refused", "missed"]
    table(
        ["kind", *columns, "largest error / rtol"],
        ([kind, *(counts[kind, c] for c in columns), f"{worst[kind]:.1g}"] for kind in KINDS),
    )


if __name__ == "__main__":
    main(*map(int, sys.argv[1:]))
