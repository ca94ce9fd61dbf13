"""The data of `icpolars report`: one or two files, the rows to use, and visits turned into intervals."""

from __future__ import annotations

import argparse
import re
import warnings
from datetime import date
from pathlib import Path
from typing import Any

import polars as pl

import icpolars as ic
from icpolars.core.columns import find_name, plain_name, unnamed
from icpolars.core.errors import IcWarning, InputError, counted, suggest, warn
from icpolars.doors.cli.tables import READING, flag, read_file

_FOR_INTERVALS = ("left", "right", "closed", "left_closed", "right_closed", "freq", "exit", "dead")
_RULES = (
    "subject",
    "time",
    "event",
    "death",
    "death_as",
    "last_alive",
    "max_gap",
    "cutoff",
    "schedule",
    "window",
)
_MEANINGS = {"event_values": True, "clear_values": False, "unknown_values": None}
_MOST_SHOWN = 12


class _ForLatestFile(argparse.Action):
    def __call__(self, _: Any, options: argparse.Namespace, value: Any, __: Any = None) -> None:
        latest = "file" if options.subjects is None else "subjects"
        options.reading = {**options.reading, (latest, self.dest): value}


def add_flags(command: argparse.ArgumentParser) -> None:
    several: dict[str, Any] = {"nargs": "+", "action": "extend", "default": []}
    add = command.add_argument_group("any file").add_argument
    add("--where", metavar="COLUMN=VALUE", help="use only such rows; also COLUMN!=VALUE, and A|B", **several)
    add("--subjects", metavar="FILE", help="a file with a row for each subject, joined on --subject")
    add("--subject", metavar="COLUMN", help="who each row is of; by default subject")
    add("--origin", metavar="COLUMN", help="for dates: when time starts, as a column or as YYYY-MM-DD")

    add = command.add_argument_group("a file with a row for each subject").add_argument
    add("--left", metavar="COLUMN", help="the last time without the event; by default left")
    add("--right", metavar="COLUMN", help="the first time with it, empty or inf for none; by default right")
    add("--closed", choices=["right", "left", "both", "none"], help="which ends belong to the interval")
    add("--left-closed", metavar="COLUMN", help="whether the left end does, row by row")
    add("--right-closed", metavar="COLUMN", help="whether the right end does")
    add("--freq", metavar="COLUMN", help="how many subjects each row stands for")
    add("--exit", metavar="COLUMN", help="the death or the last time alive, for the illness-death model")
    add("--dead", metavar="COLUMN", help="whether --exit is a death")

    add = command.add_argument_group("a file with a row for each visit").add_argument
    add("--time", metavar="COLUMN", help="the time or date of the visit; by default time")
    add("--event", metavar="COLUMN", help="whether the event had happened, as 1 and 0 or Y and N")
    add("--event-values", metavar="VALUE", help="or, the values of --event that mean it had", **several)
    add("--clear-values", metavar="VALUE", help="those that mean it had not", **several)
    add("--unknown-values", metavar="VALUE", help="those that mean it could not be evaluated", **several)
    add("--death", metavar="COLUMN", help="the time or date of death, which counts as the event")
    add("--death-as", choices=["exact", "interval", "separate"], help="separate adds the illness-death model")
    add("--last-alive", metavar="COLUMN", help="with --death-as separate, the last time known alive")
    add("--max-gap", type=float, metavar="DAYS", help="censor an event this long after the last clear visit")
    add("--cutoff", metavar="WHEN", help="ignore what came later: YYYY-MM-DD, a number or a column")
    add(
        "--schedule", type=float, metavar="DAYS", help="keep scheduled visits: their gap, or times", **several
    )
    add("--window", type=float, metavar="DAYS", help="how early or late a scheduled visit may be")

    reading = command.add_argument_group(
        "reading", "Needed only where a file is ambiguous. After --subjects, these are for that file."
    )
    for argument, (convert, help_text) in READING.items():
        reading.add_argument(flag(argument), action=_ForLatestFile, type=convert, help=help_text)
    command.set_defaults(reading={})


def read_rows(options: argparse.Namespace) -> tuple[pl.DataFrame, list[str]]:
    """The rows to use, and sentences that say where they came from."""
    frames = {
        role: read_file(
            path, {key[1]: value for key, value in options.reading.items() if key[0] == role}, after
        )
        for role, path, after in (
            ("file", options.file, "FILE"),
            ("subjects", options.subjects, "--subjects"),
        )
        if path is not None
    }
    # Visits are chosen before the join, so that a subject with none of them keeps a row.
    for condition in options.where:
        name, negated, values = _parsed(condition, "--where")
        columns = {column: role for role, frame in frames.items() for column in frame.columns}
        name = find_name(name, list(columns), "where")
        role = columns[name]
        frames[role] = frames[role].filter(_matches(frames[role][name], negated, values, "--where"))
    files = " and ".join(Path(path).name for path in (options.file, options.subjects) if path is not None)
    history = [
        f"The data are from {files}" + f", where {' and '.join(options.where)}" * bool(options.where) + "."
    ]
    if options.subjects is None:
        return frames["file"], history
    joined, strangers = _joined(frames["subjects"], frames["file"], options.subject or "subject")
    if strangers:
        history.append(
            f"Left out: {counted(strangers, 'subject')} not among those of {Path(options.subjects).name}."
        )
        warn(history[-1])
    return joined, history


def _parsed(condition: str, flag_name: str) -> tuple[str, bool, list[str]]:
    if not (found := re.fullmatch(r"(.+?)\s*(!?)==?(.*)", condition, re.S)):
        raise InputError(f"{flag_name} takes COLUMN=VALUE or COLUMN!=VALUE, not {condition!r}.")
    return found[1], bool(found[2]), found[3].split("|")


def _is_one_of(column: pl.Series, words: list[str]) -> pl.Series:
    """As a person would match them: numbers by their value, and text whatever its case. "" is a null."""
    column, given = unnamed(column), pl.Series(words, dtype=pl.String).str.strip_chars().str.to_lowercase()
    if column.dtype.is_numeric():
        found = column.cast(pl.Float64).is_in(given.cast(pl.Float64, strict=False).implode())
    else:
        found = column.cast(pl.String).str.strip_chars().str.to_lowercase().is_in(given.implode())
    return found.fill_null("" in given)


def _values(column: pl.Series) -> list[str]:
    return unnamed(column).drop_nulls().unique().sort().cast(pl.String).to_list()


def _matches(column: pl.Series, negated: bool, words: list[str], flag_name: str) -> pl.Series:
    for word in words:
        # A misspelt value would otherwise keep the rows that were meant to go.
        if word and not _is_one_of(column, [word]).any():
            known = _values(column)
            raise InputError(
                f"{flag_name}: no row has {word!r} in {column.name!r}.{suggest(word, known)} It has "
                f"{known[:_MOST_SHOWN]}."
            )
    return _is_one_of(column, words) != negated


def _joined(subjects: pl.DataFrame, rows: pl.DataFrame, subject: str) -> tuple[pl.DataFrame, int]:
    """Each subject with their rows, or with nulls; and how many others `rows` has."""
    ours, theirs = (frame[find_name(subject, frame.columns, "subject")] for frame in (subjects, rows))
    if ours.is_duplicated().any():
        twice = ours.filter(ours.is_duplicated())[0]
        raise InputError(
            f"--subjects must have one row for each subject, but it has {twice!r} more than once."
        )
    common = pl.Float64 if ours.dtype.is_float() and theirs.dtype.is_numeric() else pl.String
    keys = [
        column.cast(common).to_frame("key").with_row_index(role)
        for role, column in (("ours", ours), ("theirs", theirs))
    ]
    pairs = keys[0].join(keys[1], on="key", how="left", maintain_order="left_right")
    if not pairs["theirs"].count():
        raise InputError(
            f"The two files have no value of {ours.name!r} in common. Check --subject and --where."
        )
    others = [column.gather(pairs["theirs"]) for column in rows if column.name not in subjects.columns]
    return subjects[pairs["ours"]].hstack(others), keys[1].join(keys[0], on="key", how="anti")[
        "key"
    ].n_unique()


def with_dropouts(frame: pl.DataFrame, options: argparse.Namespace) -> tuple[pl.DataFrame, dict[str, Any]]:
    """The arguments `dropout` and `until` of `report`, and the frame with any column made for them."""
    names, arguments = frame.columns, dict[str, Any]()
    if options.until is not None:
        is_number = options.until not in names and re.fullmatch(r"\d+\.?\d*", options.until)
        arguments["until"] = float(options.until) if is_number else find_name(options.until, names, "until")
    if options.dropout is None:
        return frame, arguments
    if options.dropout in names or "=" not in options.dropout:
        return frame, arguments | {"dropout": find_name(options.dropout, names, "dropout")}
    name, negated, values = _parsed(options.dropout, "--dropout")
    matches = _matches(frame[find_name(name, names, "dropout")], negated, values, "--dropout")
    return frame.hstack([matches.alias(options.dropout)]), arguments | {"dropout": options.dropout}


def as_intervals(
    frame: pl.DataFrame, options: argparse.Namespace, keep: list[str]
) -> tuple[pl.DataFrame, dict[str, Any], list[str]]:
    """A row for each subject, the arguments that read it, and sentences on how it was derived."""
    intervals, rules = (
        {name: value for name in names if (value := getattr(options, name)) not in (None, [])}
        for names in (_FOR_INTERVALS, (*_RULES, *_MEANINGS))
    )
    origin = {} if options.origin is None else {"origin": _column_or_date(options.origin, frame, "--origin")}
    of_visits, columns = [name for name in rules if name != "subject"], set(map(plain_name, frame.columns))
    if intervals and of_visits:
        raise InputError(
            f"{flag(next(iter(intervals)))} is for a file with a row for each subject, and "
            f"{flag(of_visits[0])} for one with a row for each visit. Give one kind."
        )
    if intervals or (not of_visits and "left" in columns):
        if (
            options.subject is not None
            and not frame[find_name(options.subject, frame.columns, "subject")].is_unique().all()
        ):
            raise InputError("A --subject has several rows. For a file of visits, give --time and --event.")
        return frame, intervals | origin, []
    if not rules and not {"subject", "time", "event"} <= columns:
        raise InputError(
            "Name the columns: --left and --right for a file with a row for each subject, or --subject, "
            "--time and --event for one with a row for each visit. The columns are "
            f"{frame.columns[:_MOST_SHOWN]}."
        )
    sentences = _described(rules, " days" if origin or options.unit else "")
    meanings = {name: rules.pop(name) for name in _MEANINGS if name in rules}
    if meanings:
        rules["event"] = _event(
            frame[find_name(rules.get("event", "event"), frame.columns, "event")], meanings
        )
    if len(rules.get("schedule", [])) == 1:
        rules["schedule"] = rules["schedule"][0]
    if "cutoff" in rules:
        rules["cutoff"] = _column_or_date(rules["cutoff"], frame, "--cutoff")
    with warnings.catch_warnings(record=True, action="always", category=IcWarning) as caught:
        table = ic.on(frame).from_visits(
            keep=keep, on_invalid=options.on_invalid or "raise", **rules, **origin
        )
    for warning in caught:
        warn(message := str(warning.message))
        # The reviewer should read it too, unless it quotes subjects' rows.
        sentences += [message] * message.startswith("`from_visits`")
    if "schedule" in rules:
        sentences.append(f"Off schedule: {counted(int(table['unscheduled'].sum()), 'assessment')}.")
    subjects = frame[find_name(rules.get("subject", "subject"), frame.columns, "subject")].n_unique()
    if subjects > table.height:
        sentences.append(f"Left out: {counted(subjects - table.height, 'subject')} with invalid data.")
    return table, {}, sentences


def _column_or_date(word: str, frame: pl.DataFrame, flag_name: str) -> Any:
    if word in frame.columns or not re.fullmatch(r"\d{4}-\d\d-\d\d|\d+\.?\d*", word):
        return word
    try:
        return date.fromisoformat(word) if "-" in word else float(word)
    except ValueError:
        raise InputError(f"{flag_name}: {word} is no date.") from None


def _event(column: pl.Series, meanings: dict[str, list[str]]) -> pl.Expr:
    """Every value must be given a meaning: a visit that could not be evaluated is not a clear one."""
    matches = {
        name: _is_one_of(column, [part for word in words for part in word.split(",")])
        for name, words in meanings.items()
    }
    times_named = pl.DataFrame(matches).sum_horizontal()
    if twice := _values(column.filter(times_named > 1)):
        raise InputError(
            f"{twice} can have only one meaning in --event-values, --clear-values and --unknown-values."
        )
    if unnamed_values := _values(column.filter((times_named == 0) & ~_is_one_of(column, ["", "NA", "."]))):
        raise InputError(
            f"{column.name!r} also holds {unnamed_values[:_MOST_SHOWN]}. Say what each means, with "
            "--event-values, --clear-values or --unknown-values."
        )
    answers = (
        pl.when(pl.lit(found)).then(pl.lit(_MEANINGS[name], pl.Boolean)) for name, found in matches.items()
    )
    return pl.coalesce(answers).alias(column.name)


def _described(rules: dict[str, Any], unit: str) -> list[str]:
    seen = f" ({' or '.join(rules['event_values'])})" if "event_values" in rules else ""
    sentences = [f"An event lies between the last clear visit and the first that found it{seen}."]
    if "death" in rules and rules.get("death_as") != "separate":
        when = "since the last clear visit" if rules.get("death_as") == "interval" else "at its exact time"
        sentences.append(f"A death with no event before it counts as an event {when}.")
    if "max_gap" in rules:
        sentences.append(
            f"An event more than {rules['max_gap']:g}{unit} after the last clear visit is censored there."
        )
    if "schedule" in rules and "window" in rules:
        times = ", ".join(f"{time:g}" for time in rules["schedule"])
        sentences.append(
            f"Only assessments within {rules['window']:g}{unit} of the schedule "
            f"({'at' if rules['schedule'][1:] else 'every'} {times}{unit}) are used, and an event that was "
            "found at another time counts from the next scheduled one."
        )
    if "cutoff" in rules:
        sentences.append(f"The cut-off is {rules['cutoff']}.")
    return sentences
