"""The round trip by file, with a workbook in the middle as a colleague would fill it in."""

import csv
import json
import random
import subprocess
import sys

from openpyxl import Workbook


def adabatch(*words):
    return subprocess.run(
        [sys.executable, "-m", "adabatch", *words], check=True, stdout=subprocess.PIPE, text=True
    ).stdout


inputs = ["--input", "load=0:1", "--input", "speed=5:50"]
adabatch("init", "rig.jsonl", *inputs, "--threshold", "2", "--budget", "240", "--round-size", "160")
random.seed(0)
while todo := list(csv.DictReader(adabatch("ask", "rig.jsonl").splitlines())):
    book = Workbook()
    book.active.append(["Results from the test rig"])
    book.active.append(["ID", "Load", "Speed", "Y", "Operator's note"])
    for row in todo:
        # Rounding does no harm: the id says which site a row belongs to.
        load, speed = round(float(row["load"]), 3), round(float(row["speed"]), 1)
        book.active.append([int(row["id"]), load, speed, 2 * load + speed / 25 + random.gauss(0, 0.3), "ok"])
    book.save("done.xlsx")
    print(adabatch("tell", "rig.jsonl", "done.xlsx"), end="")

volume = json.loads(adabatch("status", "rig.jsonl", "--json"))["volume"]["estimate"]
print(f"Volume {volume:.3f}, against the formula's 0.55: error {abs(volume - 0.55):.3f}")
