"""What promsync is compared with. Usage: python floors.py NAME FILE..."""

import sys


def parse_json(path: str) -> None:
    import json

    with open(path, encoding="utf-8") as file:
        for line in file:
            json.loads(line)


def parse_and_serialise(path: str, sample: str) -> None:
    """`sample` has one response's Observations, which are serialised once for each response read."""
    import orjson

    with open(sample, "rb") as file:
        resources = [orjson.loads(line) for line in file]
    with open(path, "rb") as file:
        for line in file:
            orjson.loads(line)
            for resource in resources:
                sys.stdout.buffer.write(orjson.dumps(resource, option=orjson.OPT_APPEND_NEWLINE))


def rewrite_csv(path: str) -> None:
    import csv

    with open(path, newline="") as file:
        csv.writer(sys.stdout).writerows(csv.reader(file))


def pandas_script(path: str) -> None:
    """The three scales, with no check on the input and no reasons."""
    import pandas

    table = pandas.read_csv(path)
    scores = table[["record_id", "basqid_date", "basqid_g1", "basqid_g2", "basqid_g3"]].copy()
    for name, numbers in (("life_satisfaction", range(1, 9)), ("positive_qol", range(9, 15)), ("total", range(1, 15))):
        items = table[[f"basqid_q{number}" for number in numbers]]
        scores[name] = (items.mean(axis=1) * 25).where(items.isna().sum(axis=1) <= 1).round(2)
    scores.to_csv(sys.stdout, index=False)


if __name__ == "__main__":
    globals()[sys.argv[1]](*sys.argv[2:])
