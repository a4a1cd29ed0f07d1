"""The explanations, as `watch --json` and the console give them. docs/learn/why.md says what each part means."""

from typing import Literal

from msgspec import Struct

Mover = Literal["optimiser", "manual", "probe", "track", "safe", "fallback", "waiting"]


class Part(Struct):
    """What one cause added to an input's move."""

    cause: str
    name: str | None  # of the limit or bound
    amount: float
    label: str


class Move(Struct):
    """An input's last move, whose parts add up to it."""

    before: float  # where the actuator stood
    after: float
    move: float
    by: Mover
    parts: list[Part]  # the largest first
    text: str


class Hold(Struct):
    """Something that keeps an output from its set-point."""

    cause: str
    name: str | None  # a parameter as `set` takes it, or else the limit
    gain: float  # by how much the output would settle nearer to its set-point without it
    relax_to: float | None  # the value at which it holds the output no more
    label: str


class Offset(Struct):
    """An output that is off its set-point, or will be. If nothing holds it, it is on its way."""

    setpoint: float
    value: float
    settles_at: float
    holds: list[Hold]  # the largest gain first
    text: str


class Backoff(Struct):
    """The distance that is kept from a limit, and its three parts."""

    total: float
    noise: float
    model: float
    margin: float
    active: bool
    text: str


class Why(Struct):
    """The explanation of one step."""

    n: int
    k: int
    t: float
    moves: dict[str, Move]  # by input
    offsets: dict[str, Offset]  # by output
    backoffs: dict[str, Backoff]  # by limit


class WhatIf(Struct):
    """The course of each output and input from one step on, as things stand and with a change."""

    n: int
    t: float
    times: list[float]
    level: float  # the probability that the band holds a value
    present: dict[str, list[float]]
    changed: dict[str, list[float]]
    low: dict[str, list[float]]  # the band about ``changed``
    high: dict[str, list[float]]
    warnings: list[str]
    text: str
