"""Unicode is always decoded as it was written, and a stated encoding settles the code page."""

import tracemalloc

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from controller.data.formats.text import as_utf8

ROWS = "0.5,12,20.25\n" * 100
TEXTS = st.text(st.characters(codec="utf-8", exclude_characters="\0\r\x1a\ufeff") | st.sampled_from("a1,\n\x1b\x07"))


def decoded(*arguments):
    return as_utf8(*arguments).decode()


@settings(max_examples=300, deadline=None, derandomize=True)
@given(TEXTS, st.sampled_from(["utf-8", "utf-8-sig", "utf-16", "utf-32"]), st.sampled_from([None, "cp1251"]))
def test_utf8_and_text_with_a_byte_order_mark_are_read_right(text, encoding, stated):
    for whole in (text, text + ROWS, ROWS + text):
        assert decoded(whole.encode(encoding), "log", [stated or "cp1252"]) == whole


@pytest.mark.parametrize("end", ["\n", "\r"])
def test_utf8_is_read_right_if_its_only_other_character_comes_last_in_a_large_file(end):
    text = ROWS * 2000 + "é"
    assert decoded(text.replace("\n", end).encode(), "log") == text


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig"])
def test_noise_on_a_serial_line_does_not_spoil_the_header(encoding):
    content = f"t,Temp °C\n{ROWS}".encode(encoding) + b"\xff\xfa\n"
    assert decoded(content, "log") == f"t,Temp °C\n{ROWS}\ufffd\ufffd\n"


@pytest.mark.parametrize(
    ("header", "encoding"),
    [("Flow (m³/h)", "cp1252"), ("Temp °C", "cp850"), ("온도", "cp949"), ("溫度", "big5"), ("温", "gbk")],
)
def test_a_stated_encoding_settles_the_code_page(header, encoding):
    assert decoded(f"{header}\n{ROWS}".encode(encoding), "log", [encoding]) == f"{header}\n{ROWS}"


@pytest.mark.parametrize(
    "header",
    [
        "time (s),flow (m³/h),valve (%)",
        "t (µs),u,y",
        "Time [µs],heater,Temp °C",
        "Zeit_µs;Spannung (V);Strom (A)",
    ],
)
def test_units_in_the_western_code_page_are_read_right(header):
    assert decoded(f"{header}\n{ROWS}".encode("cp1252"), "log") == f"{header}\n{ROWS}"


@pytest.mark.parametrize("header", ["t,u,y", "t,u,温度"])
def test_a_large_file_in_utf8_is_not_copied(header):
    content = f"{header}\n{ROWS * 30_000}".encode()
    as_utf8(content[:1000], "log")  # chardet loads its models once
    tracemalloc.start()
    try:
        assert as_utf8(content, "log") == content
        assert tracemalloc.get_traced_memory()[1] < len(content) / 2
    finally:
        tracemalloc.stop()
