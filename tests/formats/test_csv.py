import json
import unicodedata
from fractions import Fraction
from pathlib import Path

import numpy as np
import pytest

import structmdp as sm

CASES = Path(__file__).parents[1] / "data" / "cases"
HEADER = "state,action,next_state,probability,cost"
ROWS = [
    ["neuf", "run", "neuf", "0.75", "1"],
    ["neuf", "run", "usé", "0.25", "1"],
    ["usé", "run", "usé", "1", "1234.5"],
    ["usé", "mend", "neuf", "1", "-2.5"],
]


def table(header=HEADER, rows=ROWS, separator=",", cell=lambda text: text):
    return "".join(separator.join(map(cell, row)) + "\n" for row in [header.split(","), *rows])


def comma(text):
    return text.replace(".", ",")


PLAIN = table()
SAVED_AS = {
    "semicolons": table(separator=";"),
    "semicolons and decimal commas": table(separator=";", cell=comma),
    "quoted decimal commas": table(cell=lambda text: f'"{comma(text)}"'),
    "tabs": table(separator="\t"),
    "tabs and decimal commas": table(separator="\t", cell=comma),
    "bars": table(separator=" | "),
    "spaces": table(separator="  "),
    "padding": table(separator=" , "),
    "Excel's UTF-8": PLAIN.encode("utf-8-sig"),
    "Excel's Unicode text": table(separator="\t").replace("\n", "\r\n").encode("utf-16"),
    "UTF-16 without a mark": PLAIN.encode("utf-16-be"),
    "UTF-32": PLAIN.encode("utf-32"),
    "Windows-1252": PLAIN.encode("cp1252"),
    "Windows line ends": PLAIN.replace("\n", "\r\n"),
    "old Mac line ends": PLAIN.replace("\n", "\r"),
    "no last line end": PLAIN.rstrip(),
    "one decomposed accent": PLAIN.replace("é", unicodedata.normalize("NFD", "é"), 1),
    "separator line": "sep=;\n" + table(separator=";"),
    "header in words": table("State,Action,Next State,Probability,Cost (EUR)"),
    "header from and to": table("From,Decision,To,Prob.,Costs"),
    "header in symbols": table("s,a,s',p,c"),
    "header in camel case": table("stateId,actionName,nextState,transitionProbability,cost"),
    "other order": table(",".join(HEADER.split(",")[::-1]), [row[::-1] for row in ROWS]),
    "index column": table(f",{HEADER}", [[str(i), *row] for i, row in enumerate(ROWS)]),
    "notes column": table(f"{HEADER},source", [[*row, "manual"] for row in ROWS]),
    "trailing separators": PLAIN.replace("\n", ",\n"),
    "blank rows": PLAIN.replace("\n", "\n\n  \n,,,,\n"),
    "title": "Machine model; the state and action, by cost\n\nExported,today\n" + PLAIN,
    "code fence and comment": f"```csv\n{PLAIN}# the end, at last\n```\n",
    "fractions and percentages": PLAIN.replace("0.75", "3/4").replace("0.25", "25 %"),
    "percent in the header": table(
        "state,action,next_state,probability (%),cost",
        [[*row[:3], f"{100 * float(row[3]):g}", row[4]] for row in ROWS],
    ),
    "exponents": PLAIN.replace("0.25", "2.5E-01"),
    "typographic minus": PLAIN.replace("-", "−"),
    "grouped thousands": PLAIN.replace("1234.5", '"1,234.5"'),
    "German thousands": table(separator=";", cell=comma).replace("1234", "1.234"),
}


@pytest.fixture
def read(tmp_path):
    def read(content, **options):
        path = tmp_path / "model.csv"
        path.write_bytes(content if isinstance(content, bytes) else content.encode())
        return sm.read_model(path, **options)

    return read


@pytest.mark.parametrize("way", SAVED_AS)
@pytest.mark.filterwarnings("ignore:.*read as Windows-1252")
def test_every_way_of_saving_gives_the_same_model(read, way):
    model = read(SAVED_AS[way])

    assert (list(model.states), list(model.actions)) == (["neuf", "usé"], ["run", "mend"])
    assert model.transitions.toarray().tolist() == [[0.75, 0.25], [0, 1], [1, 0]]
    assert model.cost.tolist() == [1, 1234.5, -2.5]
    assert model.rational().cost == [1, Fraction(2469, 2), Fraction(-5, 2)]


@pytest.mark.parametrize("label", ["é", "€5", "λ", "α≥1", "故障", "износ", "+AGE-", "😀"])
@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16", "utf-16-le", "utf-32"])
def test_a_short_file_in_unicode_keeps_its_label_without_a_word(read, recwarn, label, encoding):
    model = read(f"{HEADER}\n{label},go,{label},1,2\n".encode(encoding))

    assert list(model.states) == [label] and not recwarn.list


@pytest.mark.parametrize("encoding", ["utf-8", "cp1252"])
@pytest.mark.filterwarnings("ignore:.*read as Windows-1252")
def test_the_only_accent_may_be_on_the_last_line(read, encoding):
    rows = "".join(f"state {k},go,state {k},1,2\n" for k in range(20_000))

    assert read(f"{HEADER}\n{rows}é€,go,é€,1,2\n".encode(encoding)).states[20_000] == "é€"


@pytest.mark.parametrize("encoding", ["cp1251", "mac_cyrillic", "shift_jis"])
def test_another_code_page_gives_the_same_numbers_and_a_warning(read, encoding):
    with pytest.warns(UnicodeWarning, match="read as Windows-1252.*save it as UTF-8"):
        model = read(PLAIN.replace("usé", "износ…").encode(encoding))

    assert model.cost.tolist() == [1, 1234.5, -2.5]


REFUSED = [
    (b"\x1f\x8b\x08\0\0\0", "not text.*gzip.*unpack"),
    (f"{HEADER}\n", "no rows"),
    ("\n \n", "empty file"),
    ("a,go,a,1,2\n", "no header"),
    (b"PK\x03\x04...", "Save the sheet as CSV"),
    (f'{HEADER}\na,go,a,1,"1,234"\n', "line 2.*ambiguous"),
    (table(rows=[["a", "go", "a", "1", "1.234"]], separator=";"), "line 2.*ambiguous"),
    (PLAIN.replace("-2.5", '"2,5"'), "line 5.*one mark"),
    (table(separator=";", cell=comma).replace("1234,5", "1.234"), "line 4.*one mark"),
    (PLAIN.replace("0.25", "0,25"), "line 3: 6 cells.*quotes"),
    (PLAIN.replace(",-2.5", ""), "line 5: 4 cells"),
    (PLAIN.replace("-2.5", ""), "line 5: cost is empty"),
    (PLAIN.replace("-2.5", "inf"), "line 5.*not a finite number"),
    (PLAIN.replace("-2.5", "1e999"), "line 5.*not a finite number"),
    (PLAIN.replace("-2.5", "1_0"), "line 5.*not a number"),
    (PLAIN.replace("-2.5", "10²"), "line 5.*not a number"),
    (PLAIN.replace("-2.5", "1/0"), "line 5.*not a number"),
    (PLAIN.replace("0.25", "01-Apr"), "line 3.*date"),
    (PLAIN.replace("usé,mend", '"usé,mend'), "line 5.*quotation mark"),
    (PLAIN.replace("neuf", '"ne\nuf"').replace("-2.5", "x"), "line 8.*not a number"),
    (PLAIN + "Total,,,3,1234\n", "line 6: action is empty"),
    (f"{HEADER},reward\na,go,a,1,2,3\n", "both cost and reward"),
    (f"{HEADER},Cost\na,go,a,1,2,3\n", "both give the cost"),
    (f"{HEADER},energy cost\na,go,a,1,2,3\n", "the total, or paid on top"),
    ("state.x,state.y,action,next_state.x,p,cost\n1,1,go,1,1,2\n", "missing column next_state.y"),
    ("state.x,action,next_state.x,p,cost\n1,go,1.0,1,2\n1.0,go,1,1,2\n", "Write it one way"),
    (f"{HEADER},state.x\na,go,a,1,2,1\na,no,a,1,2,2\n", "line 3: state 'a' has another x"),
]


@pytest.mark.parametrize(("content", "cause"), REFUSED, ids=[cause for _, cause in REFUSED])
def test_a_doubtful_file_is_refused_with_its_line_and_cause(read, content, cause):
    with pytest.raises(sm.InputError, match=cause):
        read(content)


def test_every_invalid_case_names_its_cause():
    words = {
        "probabilities do not sum to 1": "sum to 0.9",
        "negative probability": "line 4.*negative",
        "not a number": "line 2.*not a number",
        "next state has no actions": "no actions in state 'done'",
    }
    invalid = [run for run in json.loads((CASES / "expected.json").read_text()) if "cause" in run]

    assert len(invalid) == 6
    for run in invalid:
        with pytest.raises(sm.InputError, match=words.get(run["cause"], run["cause"])):
            sm.read_model(CASES / run["file"])


def test_labels_are_text():
    model = sm.read_model(CASES / "awkward-labels.csv")

    assert list(model.states) == ["NA", "None", "01", "1", "1.0"]


def test_rounded_probabilities_name_a_way_out_that_works(read):
    text = table(rows=[[s, "go", t, "0.333", "1"] for s in "abc" for t in "abc"])

    with pytest.raises(sm.InputError, match=r"1/3.*rescale=true"):
        read(text)
    assert read(text, rescale=True).rational().probability == [Fraction(1, 3)] * 9
    with pytest.raises(sm.InputError, match=r"sum to 0\.9,"):
        read(text.replace("0.333", "0.3"), rescale=True)


def test_named_variables_and_costs(read):
    model = read(
        "state.age,state.link,action,next_state.link,next_state.age,probability,cost.age,cost_energy\n"
        "10,up,send,down,2,1,10,1\n"
        "2,down,wait,up,10,1,2,0\n"
    )

    assert model.states[0].age == 10
    assert model.states.index((2, "down")) == 1
    assert model.states.column("age").tolist() == [10, 2]
    assert model.part("energy").tolist() == [1, 0]
    assert model.cost.tolist() == [11, 2]


def test_a_variable_may_be_whole_numbers_in_one_column_and_floats_in_the_other(read):
    model = read("state.x,action,next_state.x,p,cost\n1,go,2.0,1,2\n2,go,1E+00,1,2\n")

    assert repr(list(model.states)) == "[State(x=1), State(x=2)]"


def test_a_file_of_many_blocks_keeps_its_lines_and_digits(read):
    n = 5000
    rows = [[f"s{i}", "go", f"s{(i + 1) % n}", "1", str(i)] for i in range(n)]
    rows[-1][4] = "0.1000000000000000000001"
    model = read(table(rows=rows))

    assert np.array_equal(model.cost[:-1], np.arange(n - 1))
    assert model.rational().cost[-1] == Fraction(1, 10) + Fraction(1, 10**22)
    rows[4500][3] = "x"
    with pytest.raises(sm.InputError, match="line 4502"):
        read(table(rows=rows))


@pytest.mark.parametrize("limit", ["file_bytes", "states", "transitions"])
def test_a_file_past_a_limit_is_refused(read, monkeypatch, limit):
    monkeypatch.setattr(sm.limits, limit, 1)

    with pytest.raises(sm.TooLargeError, match=f"limits.{limit}"):
        read(PLAIN)


def test_a_csv_has_no_parameters(read):
    with pytest.raises(sm.InputError, match="no parameter 'cap'"):
        read(PLAIN, cap=3)


@pytest.mark.parametrize(
    ("encoding", "a", "b"), [("cp850", "est", "está"), ("cp866", "пол", "пола")]
)
@pytest.mark.filterwarnings("ignore:.*read as Windows-1252")
def test_labels_that_a_guessed_code_page_would_merge_are_refused(read, encoding, a, b):
    text = f"{HEADER}\n{a},run,{b},1,0\n{a},stay,{a},1,5\n{b},fix,{a},1,6\n"
    with pytest.raises(sm.InputError, match=r"differ by a byte.*Save it as UTF-8"):
        read(text.encode(encoding))

    assert sm.solve(read(text.encode())).gain == pytest.approx(3)


def test_a_short_file_may_end_in_ctrl_z(read):
    assert read(f"{HEADER}\r\na,go,a,1,2\r\n\x1a".encode()).cost.tolist() == [2]
