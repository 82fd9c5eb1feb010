import pytest
from pydantic import Field

from jtr.errors import InputError, JtrWarning
from jtr.log.settings import FormatVersion, Settings, read_settings


class Node(Settings):
    name: str
    skew_ppm: float = 0.0


class Trial(Settings):
    format: FormatVersion = 1
    duration_s: float = Field(1.0, gt=0)
    nodes: list[Node] = Field(default_factory=list)


GOOD = 'duration_s = 2.5\n[[nodes]]\nname = "Zürich"\n'


@pytest.fixture
def read(tmp_path):
    def run(text, encoding="utf-8"):
        (tmp_path / "trial.toml").write_bytes(text.encode(encoding))
        return read_settings(tmp_path / "trial.toml", Trial)

    return run


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16", "utf-16-le"])
@pytest.mark.parametrize("newline", ["\r\n", "\r"])
def test_encodings_and_line_breaks(read, encoding, newline):
    assert read(GOOD.replace("\n", newline), encoding) == Trial(duration_s=2.5, nodes=[Node(name="Zürich")])


def test_a_legacy_code_page_is_guessed_aloud(read):
    with pytest.warns(JtrWarning, match="Windows-1252"):
        assert read(GOOD, "cp1252").nodes[0].name == "Zürich"


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("\nduration_s = 2,5", "line 2: 'duration_s = 2,5' is not valid TOML: .*decimal point"),
        ('duration_s = "2,5"', "duration_s should be a valid number, not '2,5'; write it with a decimal point"),
        ("duration_s = 2 s\n", "number alone"),
        ("duration_s = 0", "duration_s should be greater than 0, not 0"),
        ("duration_s = nan", "finite"),
        ("duration_s = true", "duration_s should be a number, not true"),
        ("duration = 2", "did you mean duration_s"),
        ("duration_s = 1\nduration_s = 2\n", "line 2.*twice"),
        ("[[nodes]]\nnmae = 'a'", r"nodes\[1\].nmae is not a setting; did you mean name"),
        (GOOD + "duration_s = 3", "belongs at the top"),
        ("skew_ppm = 3", r"belongs under \[nodes\]"),
        ("colour = 3", "those here are format, duration_s, nodes"),
        ("[nodes]\nname = 'a'", r"\[\[nodes\]\]"),
        ("[[nodes]]", r"nodes\[1\].name is missing"),
        ("[[nodes]]\nname = a", "quotes"),
        ("[[nodes]]\nname = “a”", "straight quotes"),
        ("format = 2\nnew_key = 1", "format 2.*upgrade"),
        pytest.param("x = " + "[" * 5000, "nested too deeply", id="deep"),
        pytest.param("#" * 5_000_000, "too large", id="large"),
    ],
)
def test_mistakes_are_named(read, text, message):
    with pytest.raises(InputError, match=message):
        read(text)


def test_a_missing_file_is_named(tmp_path):
    with pytest.raises(InputError, match=r"cannot read .*absent\.toml"):
        read_settings(tmp_path / "absent.toml", Trial)
