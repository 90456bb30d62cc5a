"""Time and memory of `read_harvest` against the number of rows, beside plain pandas.

Run `python -m benchmarks.reading`. Each reading runs in a process of its own, so that its peak
memory is its own. Both time and memory for each row should stay level as the rows grow tenfold.
"""

import argparse
import json
import multiprocessing
import resource
import tempfile
import time
from collections.abc import Iterator
from concurrent.futures import ProcessPoolExecutor
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

import lcopt

DECADE = 3653 * 1440
#: Each form's header, and its formats for the day and for the rest of a row.
FORMS = {
    "iso": ("time,power (mW)", "%Y-%m-%d", " {hour:02}:{minute:02}:00,{power:.3f}"),
    "iso with offset": ("time,power (mW)", "%Y-%m-%d", "T{hour:02}:{minute:02}+01:00,{power:.3f}"),
    "day first, decimal comma": (
        "Datum;Zeit;Leistung (mW)",
        "%d.%m.%Y",
        ";{hour}:{minute:02};{power:.2f}",
    ),
    "five columns": (
        "year,month,day,hour,minute,power (mW)",
        "%Y,%m,%d",
        ",{hour},{minute},{power:.3f}",
    ),
    "MIDC": (
        "DATE (MM/DD/YYYY),MST,Global Horizontal [W/m^2]",
        "%m/%d/%Y",
        ",{hour:02}:{minute:02},{power:.3f}",
    ),
}


def lines(form: str, days: int) -> Iterator[str]:
    """Yield a header, and then one day of rows at a time."""
    header, date, rest = FORMS[form]
    power = np.random.default_rng(0).uniform(0, 900, 1440)
    rows = [rest.format(hour=at // 60, minute=at % 60, power=p) for at, p in enumerate(power)]
    if ";" in header:
        rows = [row.replace(".", ",") for row in rows]
    yield header + "\n"
    for day in pd.date_range("2014-01-01", periods=days).strftime(date):
        yield "".join(f"{day}{row}\n" for row in rows)


def measure(path: Path, small: Path, form: str) -> dict[str, float]:
    """Return the CPU time and the added peak memory of one reading, and pandas' time to split."""
    options: dict[str, Any] = {"area": 1.0, "efficiency": 1e-3} if form == "MIDC" else {}
    lcopt.read_harvest(small, **options)  # Imports are not part of the reading.
    before, began = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss, time.process_time()
    trace = lcopt.read_harvest(path, **options)
    seconds = time.process_time() - began
    memory = (resource.getrusage(resource.RUSAGE_SELF).ru_maxrss - before) / 1024
    began = time.process_time()
    frame = pd.read_csv(path, **({"sep": ";", "decimal": ","} if "comma" in form else {}))
    plain = time.process_time() - began
    if trace.step != 60 or not np.allclose(trace.power * 1e3, frame.iloc[:, -1], rtol=1e-12):
        raise SystemExit(f"The {form} file was misread.")
    return {"rows": len(trace), "seconds": seconds, "megabytes": memory, "pandas_seconds": plain}


def main() -> None:
    """Measure each form at a year and at a decade, or with --quick at a hundredth of those."""
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--quick", action="store_true")
    decade = DECADE // 1440 // (100 if parser.parse_args().quick else 1)
    results = []
    print(f"{'form':<26}{'rows':>10}{'CPU s':>8}{'us/row':>8}{'MB':>7}{'B/row':>7}{'/pandas':>9}")
    with tempfile.TemporaryDirectory() as folder:
        path, small = Path(folder, "log.csv"), Path(folder, "small.csv")
        for form in FORMS:
            small.write_text("".join(lines(form, 2)))
            for days in (decade // 10, decade):
                with path.open("w") as file:
                    file.writelines(lines(form, days))
                with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as pool:
                    got = pool.submit(measure, path, small, form).result()
                rows, seconds, memory = got["rows"], got["seconds"], got["megabytes"]
                print(
                    f"{form:<26}{rows:>10,}{seconds:>8.2f}{seconds / rows * 1e6:>8.2f}"
                    f"{memory:>7.0f}{memory * 2**20 / rows:>7.0f}"
                    f"{seconds / got['pandas_seconds']:>9.1f}",
                    flush=True,
                )
                results.append({"form": form, **got})
    output = Path(__file__).parent / "results"
    output.mkdir(exist_ok=True)
    (output / "reading.json").write_text(json.dumps(results, indent=2))


if __name__ == "__main__":
    main()
