"""How often `cpjax check` fails a correct kernel, beside the rate that it states."""

from scipy import stats

from cpjax.checks import check
from cpjax.files import write_csv
from cpjax.report.text import show_table
from cpjax.sweeps import script_parser

CASES = (("published", "power_law"), ("published", "constant"), ("tuned", "constant"))


def main(argv: list[str] | None = None) -> None:
    parser = script_parser(__name__, __file__, __doc__)
    parser.add_argument("--seeds", type=int, default=100, help="for each kernel and intensity")
    arguments = parser.parse_args(argv)
    cases, count = (CASES[:1], 5) if arguments.quick else (CASES, arguments.seeds)

    groups = {}
    for number, (kernel, intensity) in enumerate(cases):
        # Cases that shared seeds would share their simulated problems, and so their alarms.
        seeds = range(arguments.seed + number * count, arguments.seed + (number + 1) * count)
        groups[f"{kernel}, {intensity}"] = [
            check("segments", kernel, seed=seed, intensity=intensity) for seed in seeds
        ]
        write_csv(
            arguments.out / "results.csv",
            [
                {"case": case, "seed": one.seed, "verdict": one.verdict, "p": one.joint.p_value}
                for case, results in groups.items()
                for one in results
            ],
        )

    groups["all"] = [one for results in groups.values() for one in results]
    rows = [["", "seeds", "not passed", "expected", "binomial p", "uniformity p (KS)"]]
    for case, results in groups.items():
        alarms = sum(not one.passed for one in results)
        rate = results[0].false_alarm_rate
        figures = (
            rate * len(results),
            stats.binomtest(alarms, len(results), rate).pvalue,
            stats.kstest([one.joint.p_value for one in results], "uniform").pvalue,
        )
        rows.append([case, str(len(results)), str(alarms), *(f"{x:.2g}" for x in figures)])
    print(*show_table(rows), sep="\n")


if __name__ == "__main__":
    main()
