"""One experiment as historians, PLC tools, instruments and firmware write it.

Each form takes the times in seconds, the input ``heater`` and the output ``temp``, and gives a file's content.
"""

import bz2
import gzip
import io
import json
import lzma
import zipfile
from datetime import datetime, timedelta
from zoneinfo import ZoneInfo

import numpy as np
import pandas as pd
from scipy.io import savemat

from tests.controller.data.samples import response, steps

START = datetime(2025, 1, 6, 23, 58)
FORMS = {}


def experiment(seed, rows=240, period=2.0):
    u = (50 + 45 * steps(rows, seed, hold=6)).round()
    return np.arange(rows) * period, u, (20 + 0.4 * (50 + response(u - 50, seed, 0.004))).round(2)


def stamp(t, form="%Y-%m-%d %H:%M:%S"):
    return (START + timedelta(seconds=float(t))).strftime(form)


def clock(t):
    return stamp(t, "%H:%M:%S.%f")[:-3]


def ms(t):
    return round(1000 * t)


def comma(value):
    return str(value).replace(".", ",")


def form(function):
    FORMS[function.__name__.replace("_", " ")] = function
    return function


def lines(name, head, line, tail=""):
    """A form with a line, or several, for each sample. ``head`` may depend on the period."""

    def write(t, u, y):
        above = head(t[1]) if callable(head) else head
        return above + "".join(f"{line(*sample)}\n" for sample in zip(t, u, y, strict=True)) + tail

    FORMS[name] = write


def tagged(name, head, line, grouped=False):
    """A long form, with two more tags, one of which has words for values."""

    def write(t, u, y):
        series = {"mode": ["heat"] * len(t), "heater": u, "other": np.ones(len(t)), "temp": y}
        rows = [(k, place, tag, values[k]) for place, (tag, values) in enumerate(series.items()) for k in range(len(t))]
        return head + "".join(
            f"{line(t[k], tag, v, place)}\n" for k, place, tag, v in (rows if grouped else sorted(rows))
        )

    FORMS[name] = write


lines("clean", "time (s),heater,temp\n", lambda t, u, y: f"{t},{u},{y}")
clean = FORMS["clean"]

tagged("long, interleaved", "Timestamp,TagName,Value\n", lambda t, tag, v, _: f"{stamp(t)},{tag},{v}")
tagged("long, grouped", "entity_id,state,last_changed\n", lambda t, tag, v, _: f"{tag},{v},{stamp(t)}Z", True)
tagged("long, without a header", "", lambda t, tag, v, _: f"{stamp(t)}\t{tag}\t{v}")
tagged(
    "long, strange headers", "Wann;Was;Wieviel\n", lambda t, tag, v, _: f"{stamp(t, '%d.%m.%Y %X')};{tag};{comma(v)}"
)
tagged("long, times of day, grouped", "Tag,Time,Value\n", lambda t, tag, v, _: f"{tag},{clock(t)},{v}", True)
tagged("long, each tag stamped", "ts,name,value\n", lambda t, tag, v, k: f"{1736200000000 + ms(t) + 7 * k},{tag},{v}")
tagged(
    "long, with an index, units and OPC quality",
    ",DateTime,TagName,Value,Unit,Quality,QualityDetail\n",
    lambda t, tag, v, k: f"{ms(t) * 4 + k},{stamp(t)},\\\\srv\\{tag},{v},{'-%-C'[k]},0,192",
)
tagged(
    "long, date and time apart",
    ";Date,Time,Millitm,Tagname,Value,Status,Marker\n",
    lambda t, tag, v, _: f"{stamp(t, '%m/%d/%Y,%X')},000,{tag},{v},,",
)
tagged(
    "long, annotated",
    "#datatype,string,long,dateTime,dateTime,double,string,string\n,result,table,_start,_time,_value,_field,_measurement\n",
    lambda t, tag, v, k: f",_result,{k},{stamp(0)}Z,{stamp(t, '%Y-%m-%dT%XZ')},{v},{tag},oven",
    True,
)
tagged("long, MQTT", "", lambda t, tag, v, _: f"{stamp(t, '%Y-%m-%dT%X+0100')} lab/oven/{tag} {v}")
tagged(
    "long, OPC UA",
    "NodeId,SourceTimestamp,Value,StatusCode\n",
    lambda t, tag, v, _: f"ns=2;s={tag},{stamp(t)},{v},Good",
)
tagged("long, JSON", "", lambda t, tag, v, _: json.dumps({"time": stamp(t), "tag": tag, "value": v}))

lines(
    "joined by time, a value a row",
    "Time,heater,temp\n",
    lambda t, u, y: f"{stamp(t)}.010,,{y}\n{stamp(t)}.025,{u},",
)
lines(
    "a time for each channel",
    "heater Time;heater ValueY;temp Time;temp ValueY\n",
    lambda t, u, y: f"{stamp(t)}.020;{u};{stamp(t)}.000;{y}",
)
lines(
    "a scope's settings under the names",
    lambda step: (
        "Name\tScope\n\nName\theater\tName\ttemp\nSymbolComment\t\tSymbolComment\t\n"
        + "".join(
            f"{key}\t{v}\t{key}\t{v}\n" for key, v in [("SampleTime[ms]", ms(step)), *((k, 1) for k in "ABCDEFG")]
        )
    ),
    lambda t, u, y: f"{ms(t)}\t{comma(u)}\t{ms(t)}\t{comma(y)}",
    "EOF\n",
)
lines(
    "settings under the names",
    "Time,heater,temp\ns,%,degC\nMin,0,-50\nMax,100,400\nOffset,0,0\n",
    lambda t, u, y: f"{t},{u},{y}",
)
lines(
    "a recorder's tags",
    lambda step: (
        f'"Model","GP20"\n"Sampling Interval",{step},"sec"\n"Ch","0001","0002"\n"Tag","heater","temp"\n'
        '"Unit","%","^C"\n"Kind","Meas","Meas"\n'
    ),
    lambda t, u, y: f'"{stamp(t, "%Y/%m/%d %X")}",{u},{y}',
)
lines("a rate in a comment", lambda step: f"# Sample rate: {1 / step} Hz\nheater,temp\n", lambda t, u, y: f"{u},{y}")
lines("a step in ms", lambda step: f"Baud rate=9600\nInterval={ms(step)}ms\nheater;temp\n", lambda t, u, y: f"{u};{y}")
lines("a step with a comma", lambda step: f"Delta_X\t{comma(step)}\nheater\ttemp\n", lambda t, u, y: f"{u}\t{y}")
lines(
    "ticks and a step", lambda step: f"Scan period (s),{step}\ntime,heater,temp\n", lambda t, u, y: f"{ms(t)},{u},{y}"
)
lines(
    "an oscilloscope's increment",
    lambda step: f"X,heater,temp,Start,Increment,\nSequence,Volt,Volt,0.0e+00,{step:e},\n",
    lambda t, u, y: f"0,{u},{y},",
)
lines("a last column left out", "time [s],heater,temp,Comment\n", lambda t, u, y: f"{t},{u},{y}")


@form
def segments_that_follow_on(t, u, y):
    text = "LabVIEW Measurement\t\nSeparator\tTab\nTime\t09:00:00\n***End_of_Header***\t\n"
    for rows in np.array_split(np.arange(len(t)), 3):
        text += f"\t\nChannels\t2\t\t\nSamples\t{len(rows)}\t{len(rows)}\t\nX0\t{t[rows[0]]:E}\t{t[rows[0]]:E}\t\n"
        text += f"Delta_X\t{t[1]:f}\t{t[1]:f}\t\n***End_of_Header***\t\t\t\nX_Value\theater\ttemp\tComment\n"
        text += "".join(f"\t{u[k]}\t{y[k]}\n" for k in rows)
    return text


@form
def segments_with_a_time_column(t, u, y):
    return "".join(
        f"Segment,{n}\nStarted,{stamp(t[rows[0]])}\n" + clean(t[rows], u[rows], y[rows]) if len(rows) > 1 else ""
        for n, rows in enumerate(np.array_split(np.arange(len(t)), 4))
    )


BOOT = "ets Jun  8 2016 00:22:57\nrst:0x1 (POWERON_RESET),boot:0x13 (SPI_FAST_FLASH_BOOT)\nmp:40.1\nWiFi connected\n"
lines("labels", BOOT, lambda t, u, y: f"millis:{ms(t)},heater:{u},temp:{y}", "millis:9")
lines("keys", "", lambda t, u, y: f"t_ms={ms(t)} heater={u} temp={y} state=RUN")
lines("labels and units", "", lambda t, u, y: f"Time: {t} s\tHeater: {u} %\tTemp: {y} °C")
lines("labels between bars", "", lambda t, u, y: f"time = {ms(t)} ms | heater = {u}% | temp = {y}C")
lines("a label a line", "", lambda t, u, y: f">millis:{ms(t)}\n>temp:{y}\n>heater:{u}")
lines("a stamp and labels", "", lambda t, u, y: f"{clock(t)} -> heater:{u} temp:{y}")
lines("a stamp and a label a line", "", lambda t, u, y: f"{clock(t)} > Temp: {y}\n{clock(t + 0.004)} > Heater: {u}")
lines("a stamp and a row", f"{clock(0)} -> heater,temp\n", lambda t, u, y: f"{clock(t)} -> {u},{y}")
lines("a stamp in brackets", "heater\ttemp\n", lambda t, u, y: f"[{stamp(t)}.000] {u}\t{y}")
lines("a stamp and a tab", f"{stamp(0)}\theater,temp\n", lambda t, u, y: f"{stamp(t)}\t{u},{y}")
lines(
    "a late stamp and the device's own time",
    "",
    lambda t, u, y: f"{clock(t + (-t % 5) * 0.45)} -> millis={ms(t)}, heater={u}, temp={y}",
)
lines(
    "ESP-IDF",
    BOOT,
    lambda t, u, y: (
        f"\x1b[0;32mI ({ms(t)}) ctl: heater={u} temp={y}\x1b[0m" + f"\nW ({ms(t) + 9}) wifi: rssi=-70" * int(t % 7 == 0)
    ),
)
lines("Zephyr", "", lambda t, u, y: f"[{clock(t + 200)},000] <inf> main: heater: {u}, temp: {y}")
lines("a Python logger", "", lambda t, u, y: f"{stamp(t)},000 - oven - INFO - heater={u} temp={y}")
lines("line protocol", "", lambda t, u, y: f"oven,site=a heater={u:.0f}i,temp={y} {1736200000 * 10**9 + ms(t) * 10**6}")
lines("JSON lines", "ready\n", lambda t, u, y: json.dumps({"millis": ms(t), "io": {"heater": u, "temp": y}}))
lines("a stamp and JSON", "", lambda t, u, y: f"{clock(t)} -> " + json.dumps({"heater": u, "temp": y}))
FORMS["a JSON array"] = lambda *s: pd.DataFrame(dict(zip(("time_s", "heater", "temp"), s, strict=True))).to_json(
    orient="records", indent=1
)

lines(
    "prefixes",
    "Time,heater,temp\n",
    lambda t, u, y: f"{f'{ms(t)} ms' if t < 9 else f'{t} s'},{f'{u / 1000} kW' if u > 50 else f'{u * 1000} mW'},{y} °C",
)
lines(
    "a.m. with dots",
    "Time,heater,temp\n",
    lambda t, u, y: f"{stamp(t, '%d/%m/%Y %I:%M:%S')} {'pa'[int(t >= 120)]}.\xa0m.,{u},{y}",
)
lines("days and a time", "Time,heater,temp\n", lambda t, u, y: f"{int(t >= 120)}.{stamp(t, '%X')},{u},{y}")
lines(
    "names over time and value",
    "heater,,temp,\nTimestamp,Value,Timestamp,Value\n",
    lambda t, u, y: f"{stamp(t, '%d-%b-%y %X')},{u},{stamp(t, '%d-%b-%y %X')},{y}",
)
lines(
    "names over the values only",
    ",heater,,temp\n",
    lambda t, u, y: f"{stamp(t, '%d-%b-%y %X')},{u},{stamp(t, '%d-%b-%y %X')},{y}",
)
lines(
    "names over the times only",
    "heater,,temp,\n",
    lambda t, u, y: f"{stamp(t, '%d-%b-%y %X')},{u},{stamp(t, '%d-%b-%y %X')},{y}",
)
lines(
    "names over value and quality",
    ",heater,,temp,\nTime,Value,Quality,Value,Quality\n",
    lambda t, u, y: f"{stamp(t)},{u},Good,{y},Good",
)
lines(
    "a trend with a label on each row",
    'Trend Name:,"T"\nTrend Tags:,2\nStart Time:,"1/6/2025 23:58:00;000"\n\nHeader:,Date,Time,"heater","temp"\n',
    lambda t, u, y: f"Data,{stamp(t, '%m/%d/%Y')},{stamp(t, '%X')};000,{u},{y}",
)
lines(
    "names within angle brackets",
    "Name:,Data\nChannel,Name,Function,Range\n101,heater,DC,Auto\n102,temp,Temp,None\n"
    "Scan,Time,101 <heater> (VDC),Alarm 101,102 <temp> (C),Alarm 102\n",
    lambda t, u, y: f"{int(t / 2) + 1},{stamp(t, '%m/%d/%Y %X')}:012,{u},0,{y},0",
)
lines(
    "a space after the sign",
    "Data\nNumber,Date&Time,ms,heater,temp,Alarm1,AlarmOut\nNO.,Time,ms,V,degC,A1,A2\n",
    lambda t, u, y: f"{int(t / 2) + 1},{stamp(t, '%Y/%m/%d %X')},0,+ {u},+ {y},LLLL,LLLL",
)
tagged(
    "long, a column for each type",
    "tagpath,intvalue,floatvalue,stringvalue,dataintegrity,t_stamp\n",
    lambda t, tag, v, k: f"a/{tag},,{'' if k == 0 else v},{v if k == 0 else ''},192,{1736200000000 + ms(t)}",
)
lines(
    "a stamp, a row and messages",
    f"{clock(0)} -> ??ets Jun 8\n{clock(0)} -> Ready\n{clock(0)} -> heater,temp\n",
    lambda t, u, y: f"{clock(t)} -> {u},{y}" + f"\n{clock(t)} -> WiFi lost, retry 1" * int(t == 100),
)
lines(
    "label, time and value",
    "",
    lambda t, u, y: f">heater:{1736200000000 + ms(t)}:{u}\n>temp:{1736200000000 + ms(t)}:{y}|g",
)
lines("a word before each value", "", lambda t, u, y: f"millis {ms(t)} heater {u} temp {y}")
lines("seconds in brackets", "", lambda t, u, y: f"[{t:12.6f}] heater={u} temp={y}")
lines("padded labels", "", lambda t, u, y: f"millis = {ms(t):8}  heater  = {u:7}  temp   = {y:7}")
lines(
    "a browser's dates",
    "Time,heater,temp\n",
    lambda t, u, y: f"{stamp(t, '%a %b %d %Y %X')} GMT+0100 (Central European Standard Time),{u},{y}",
)
lines(
    "labels above the channels",
    "Horizontal Units,S\nProbe Attenuation,1,1\nLabel,heater,temp\nTIME,CH1,CH2\n",
    lambda t, u, y: f"{t:e},{u},{y}",
)
lines("the unit of time in a setting", "Time unit: ms\nTime,heater,temp\n", lambda t, u, y: f"{ms(t)},{u},{y}")
FORMS["a step below the rows"] = lambda t, u, y: pd.DataFrame({"heater": u, "temp": y}).to_csv() + f"# dt: {t[1]} s\n"


def zoned(zone, *change):
    first = datetime(*change, tzinfo=ZoneInfo("UTC")) - timedelta(seconds=100)
    return lambda t, u, y: f"{(first + timedelta(seconds=t)).astimezone(ZoneInfo(zone)):%Y-%m-%d %X %Z},{u},{y}"


lines("summer time begins", "Time,heater,temp\n", zoned("Europe/Berlin", 2025, 3, 30, 1))
lines("summer time ends", "Time,heater,temp\n", zoned("America/New_York", 2025, 11, 2, 6))


def saved(write):
    file = io.BytesIO()
    write(file)
    return file.getvalue()


@form
def workbook_past_24_hours(t, u, y):
    import openpyxl

    book = openpyxl.Workbook()
    book.active.append(["Time", "heater", "temp"])
    for row, sample in enumerate(zip((t + 86_300) / 86_400, u, y, strict=True), start=2):
        book.active.append(sample)
        book.active.cell(row, 1).number_format = "hh:mm:ss"
    return saved(book.save)


def mat(name, variables):
    FORMS[name] = lambda *samples: saved(lambda file: savemat(file, variables(*samples)))


def structs(*entries):
    return np.array([tuple(entry.values()) for entry in entries], dtype=[(key, object) for key in entries[0]])


mat(
    "MAT, Simulink's structure with time",
    lambda t, u, y: {
        "out": {"time": t, "signals": structs({"values": u, "label": "heater"}, {"values": y, "label": "temp"})}
    },
)
mat(
    "MAT, names beside a matrix",
    lambda t, u, y: {"data": np.c_[u, y], "names": np.array(["heater", "temp"], object), "Ts": t[1]},
)
mat(
    "MAT, a time for each channel",
    lambda t, u, y: {
        "ch": structs({"name": "heater", "time_s": t + 0.5, "v": u}, {"name": "temp", "time_s": t + 0.501, "v": y})
    },
)


@form
def MAT_version_7_3(t, u, y):
    import h5py

    def write(file):
        with h5py.File(file, "w", userblock_size=512) as root:

            def put(path, value):
                is_text = isinstance(value, str)
                root[path] = np.array([[ord(c)] for c in value], np.uint16) if is_text else value[None]
                root[path].attrs["MATLAB_class"] = np.bytes_("char" if is_text else "double")
                return root[path].ref

            put("rec/X/Data", t), put("rec/X/Unit", "s")
            for field, values in {"Name": ("heater", "temp"), "Data": (u, y)}.items():
                references = [[put(f"#refs#/{field}{k}", value)] for k, value in enumerate(values)]
                root.create_dataset(f"rec/Y/{field}", data=references, dtype=h5py.ref_dtype)

    return b"MATLAB 7.3 MAT-file".ljust(512) + saved(write)[512:]


def frame(t, u, y):
    index = pd.DatetimeIndex(pd.Timestamp(START, tz="Europe/Berlin") + pd.to_timedelta(t, unit="s"), name="when")
    return pd.DataFrame({"heater": u, "temp": y}, index)


FORMS["Parquet"] = lambda *samples: saved(frame(*samples).to_parquet)
FORMS["Parquet, long"] = lambda *samples: saved(frame(*samples).reset_index().melt("when").to_parquet)
for module in (gzip, bz2, lzma):
    FORMS[module.__name__] = lambda *samples, module=module: module.compress(clean(*samples).encode("utf-16"))


@form
def zip_archive(*samples):
    def write(file):
        with zipfile.ZipFile(file, "w", zipfile.ZIP_DEFLATED) as archive:
            archive.writestr("export/log.csv", clean(*samples))

    return saved(write)


def written(folder, content, name="log.dat"):
    (folder / name).write_bytes(content if isinstance(content, bytes) else content.encode())
    return folder / name
