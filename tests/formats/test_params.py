from fractions import Fraction

import pytest

import structmdp as sm
from mdp_core.io.parameter_files import parse_value

JSON = '{"success": [0.6, 0.8], "cap": 20, "name": "usé, ]"}\n'
TOML = 'success = [0.6, 0.8]\ncap = 20\nname = "usé, ]"\n'
WAYS = {
    "plain": lambda text: text.encode(),
    "with a byte-order mark": lambda text: text.encode("utf-8-sig"),
    "UTF-16": lambda text: text.encode("utf-16"),
    "Windows": lambda text: text.replace("\n", "\r\n").encode("cp1252"),
    "old Mac": lambda text: text.replace("\n", "\r").encode(),
    "fenced, with a comment": lambda text: f"```\n// run 3\n{text}```\n".encode(),
    "no-break spaces": lambda text: text.replace(" 20", "\xa020").encode(),
    "quoted numbers": lambda text: text.replace("20", '"20"').replace("0.6", '"60%"').encode(),
    "20.0": lambda text: text.replace("20", "20.0").encode(),
    "trailing comma": lambda text: text.replace("0.8]", "0.8,]").encode(),
}


@pytest.mark.parametrize("way", WAYS)
@pytest.mark.parametrize(("name", "text"), [("p.JSON", JSON), ("p.toml", TOML), ("p.txt", JSON)])
@pytest.mark.filterwarnings("ignore:.*read as Windows-1252")
def test_every_way_of_saving_gives_the_same_parameters(tmp_path, name, text, way):
    (tmp_path / name).write_bytes(WAYS[way](text))
    params = sm.read_params(tmp_path / name)

    assert params == {"success": [0.6, 0.8], "cap": 20, "name": "usé, ]"}
    assert type(params["cap"]) is int


@pytest.mark.parametrize(
    ("name", "text", "cause"),
    [
        ("p.json", "", "empty"),
        ("p.json", "[1]", "name its parameters"),
        ("p.json", '{"a": 1,\n "b": 0,5}', "line 2"),
        ("p.json", '{"a": 1, "a": 2}', "twice"),
        ("p.json", '{"a": [NaN]}', r"a\[0\] is not a number"),
        ("p.json", '{"a": [1, null]}', r"a\[1\] is null"),
        ("p.json", '{"a": "0,5"}', "decimal comma"),
        ("p.toml", "a = 1\nb = 0,5\n", "line 2"),
    ],
)
def test_a_doubtful_file_is_refused(tmp_path, name, text, cause):
    (tmp_path / name).write_text(text)

    with pytest.raises(sm.InputError, match=cause):
        sm.read_params(tmp_path / name)


@pytest.mark.parametrize(
    ("text", "value"),
    [
        ("3", 3),
        ("1e3", 1000),
        ("-0.7", -0.7),
        ("1/3", Fraction(1, 3)),
        ("True", True),
        ("none", None),
        ("full", "full"),
        ("'3'", "3"),
        ("100,200", [100, 200]),
        ("0.5,", [0.5]),
        ("[]", []),
        ("[[1, 0.3], [0.5, 1]]", [[1, 0.3], [0.5, 1]]),
        ("1,0.3;0.5,1", [[1, 0.3], [0.5, 1]]),
        ('{"a": 1}', {"a": 1}),
    ],
)
def test_values_on_the_command_line(text, value):
    assert repr(parse_value(text)) == repr(value)


@pytest.mark.parametrize("text", ["", "[1,2", "1,2]", "1,,2", "[1][2]", "nan", "1e999", "[" * 99])
def test_a_malformed_value_is_refused(text):
    with pytest.raises(sm.InputError):
        parse_value(text)
