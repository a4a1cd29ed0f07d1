"""The abbreviations of time zones, in hours ahead of UTC.

Some stand for several zones. That does no harm to a log, in which only the change to and from summer time counts.
"""

_STANDARD_AND_SUMMER = {
    ("wet", "west"): 0.0,
    ("wez", "wesz"): 0.0,
    ("gmt", "bst"): 0.0,
    ("cet", "cest"): 1.0,
    ("met", "mest"): 1.0,
    ("mez", "mesz"): 1.0,
    ("eet", "eest"): 2.0,
    ("oez", "oesz"): 2.0,
    ("acst", "acdt"): 9.5,
    ("aest", "aedt"): 10.0,
    ("nzst", "nzdt"): 12.0,
    ("brt", "brst"): -3.0,
    ("nst", "ndt"): -3.5,
    ("ast", "adt"): -4.0,
    ("clt", "clst"): -4.0,
    ("est", "edt"): -5.0,
    ("cst", "cdt"): -6.0,
    ("mst", "mdt"): -7.0,
    ("pst", "pdt"): -8.0,
    ("akst", "akdt"): -9.0,
    ("hst", "hdt"): -10.0,
}

UTC_OFFSETS = {
    "z": 0.0,
    "utc": 0.0,
    "msk": 3.0,
    "sast": 2.0,
    "awst": 8.0,
    "sgt": 8.0,
    "hkt": 8.0,
    "jst": 9.0,
    "kst": 9.0,
} | {name: hours + summer for names, hours in _STANDARD_AND_SUMMER.items() for summer, name in enumerate(names)}
