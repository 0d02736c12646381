"""A small job with a [cluster] table."""

import json

GENERATOR, RATES = [[-3, 2, 1], [1, -2, 1], [1, 3, -4]], [1, -2, 0.5]


def write_job(folder, **cluster):
    folder.mkdir(exist_ok=True)
    (folder / "rates.csv").write_text("\n".join(map(str, RATES)))
    lines = ["[model]", f"generator = {GENERATOR}", 'rates = "rates.csv"', "[cluster]"]
    lines += [f"{key} = {json.dumps(value)}" for key, value in cluster.items()]
    (folder / "job.toml").write_text("\n".join(lines))
    return folder / "job.toml"
