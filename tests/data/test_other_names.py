"""The misread files under other headers, languages and orders of columns."""

import pytest

from tests.data.asking import read_asking
from tests.data.samples import INPUTS, TWO_YEARS, YEAR_2015, given

# For each file: its flags, all else that is true of it, and its columns in three languages.
OTHER_NAMES = {
    "commissioned_before_log": (
        {"time": "event_start", "unit": "site", "entry": "commissioned"} | TWO_YEARS,
        {},
        ["Anlage,Inbetriebnahme,Störung", "planta,puesta en marcha,avería", "объект,пуск,отказ"],
    ),
    "weeks_from_18_plain": (
        {},
        {"count": "failures", "start": 17},
        ["Woche,Ausfälle", "semaine,pannes", "неделя,отказы"],
    ),
    "counts_with_outage": ({}, {"count": "failures"}, ["Woche,Ausfälle", "wk,trips", "周,故障数"]),
    "counts_outage_rows_removed": (
        {},
        {"count": "failures", "skipped": "unobserved"},
        ["Woche,Ausfälle", "wk,trips", "周,故障数"],
    ),
    "zero_days_omitted": (
        {"end": "2024-04-29"},
        {"count": "failures", "skipped": "zero"},
        ["Datum,Anzahl", "día,fallos", "дата,отказы"],
    ),
    "epoch_seconds": ({}, {}, ["Zeitstempel", "ts", "время"]),
    "defects_per_day": ({}, {"count": "defects"}, ["Tag,Fehler", "days,found", "день,дефекты"]),
    "defects_business_days": (
        {},
        {"count": "defects"},
        ["Datum,Fehler", "jour,anomalies", "日付,件数"],
    ),
    "fleet_monthly_counts": (
        {"unit": "unit", "time": "month"},
        {"count": "failures"},
        ["Anlage,Monat,Ausfälle", "pump,mo,trips", "агрегат,месяц,отказы"],
    ),
    "gpu_summary": (
        {"kind": "lifetimes"},
        {"event": "dead", "failed": "TRUE"},
        ["Nr,Jahre,defekt", "carte,années,morte", "id,service,replaced"],
    ),
    "late_entry_start_stop": (
        {"kind": "lifetimes"},
        {"time": "time", "entry": "start", "event": "event", "failed": 1},
        ["Beginn,Ende,Ausfall", "t0,time,event", "inicio,hours,event"],
    ),
    "drive_daily_snapshots": (
        {"kind": "lifetimes", "time": "smart_9_raw"},
        {"event": "failure", "failed": 1, "unit": "serial_number"},
        ["Datum,Seriennummer,Modell,Ausfall,Stunden", "day,disk,make,failed,poh", "a,b,c,d,e"],
    ),
    "exposure_counts": (
        {},
        {"count": "failures", "exposure": "drive_days"},
        ["Monat,Ausfälle,Laufwerkstage", "month,failures,km", "mes,fallos,horas"],
    ),
    "total_failures": (
        {},
        {"count": "Total failures", "cumulative": False},
        ["Monat,Ausfälle gesamt", "week,Failures (total)", "month,total count"],
    ),
    "utc_offsets": ({}, {}, ["Zeit", "horodatage", "время"]),
    "month_start_labels": ({}, {"count": "failures"}, ["Monat,Ausfälle", "mes,averías", "ds,y"]),
    "daily_counts": ({}, {"count": "failures"}, ["Tag,Ausfälle", "fecha,averías", "ds,y"]),
    "install_removal_dates": (
        {"kind": "lifetimes", "end": "2024-01-01"},
        {},
        ["Nr,Einbau,Ausfall", "pièce,pose,panne", "tag,in,out"],
    ),
    "year_week": (
        {},
        {"count": "number_of_failures"},
        ["Nr,Jahr,KW,Anzahl", "n.º,año,semana,fallos", "i,y,w,n"],
    ),
    "machine_component_log": (
        YEAR_2015,
        {"unit": "machineID"},
        ["Zeit,Maschine,Bauteil", "when,pump,what", "fecha,equipo,pieza"],
    ),
}


@pytest.mark.parametrize("is_reversed", [False, True])
@pytest.mark.parametrize(
    ("name", "header"), [(name, x) for name, (*_, headers) in OTHER_NAMES.items() for x in headers]
)
def test_under_other_names_a_file_is_read_right_or_asked_about(tmp_path, name, header, is_reversed):
    options, answers, _ = OTHER_NAMES[name]
    truth = given(name, **options, **answers)
    own, *rows = (line.split(",") for line in (INPUTS / f"{name}.csv").read_text().splitlines())
    renamed = dict(zip(own, header.split(","), strict=True))
    order = slice(None, None, -1 if is_reversed else 1)
    lines = [";".join(row[order]) for row in (header.split(","), *rows)]
    (path := tmp_path / "other.csv").write_text("\n".join(lines), encoding="utf-8")
    options, answers = (
        {k: renamed.get(x, x) for k, x in each.items()} for each in (options, answers)
    )
    assert read_asking(path, truth, options, answers) <= len(answers)
