"""What every command has: parsing, printing, advice, and a clean end whatever happens."""

import json
import os
import signal
import subprocess
import sys
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st

import lobatto as lb
from lobatto.cli import parsing
from lobatto.cli.advice import in_flags
from lobatto.cli.terminal import print_json, print_table

COMMAND = [sys.executable, "-m", "lobatto"]
NAMES = st.from_regex(r"[a-zé_][a-z0-9_.]{0,5}(\[[0-9](,[0-9])?\])?", fullmatch=True)
FLOATS = st.floats(allow_nan=False, allow_infinity=False)


@given(st.dictionaries(NAMES, FLOATS), st.sampled_from([",", " , "]))
def test_numbers_by_name_read_back_exactly(values, comma):
    written = [f"{name}={value!r}" for name, value in values.items()]
    assert parsing.numbers([comma.join(written)], "--x") == values
    assert parsing.numbers(written, "--x") == values


@given(st.text("ax01=,:[]().- e"))
def test_any_text_is_parsed_or_refused(text):
    for parse in (parsing.numbers, parsing.bounds):
        try:
            assert all(name in text for name in parse([text], "--x"))
        except lb.ModelError as error:
            assert "--x" in str(error)


@given(st.integers(-1000, 1000), st.integers(1, 1000), st.integers(1, 1000))
def test_times_run_from_start_to_stop_in_exact_decimal_steps(start, span, step):
    found = parsing.times(f"{start / 100}:{(start + span) / 100}:{step / 100}", "--time")
    assert found == [each / 100 for each in (*range(start, start + span, step), start + span)]


def test_a_stop_alone_is_a_hundred_steps_from_zero():
    assert parsing.times("50", "--time") == [i / 2 for i in range(101)]


@pytest.mark.parametrize(
    ("python", "flags"),
    [
        ("use read_table(..., decimal=',') or decimal='.'.", "use --decimal , or --decimal .."),
        ("use read_table(..., gaps=[-9999]).", "use --gaps -9999."),
        ("with read_table(..., encoding=...).", "with --encoding ...."),
        ("Say: columns={'h1': 'Level (cm)'}.", "Say: --columns 'h1=Level (cm)'."),
        ("use repeated='mean', 'first' or 'last'.", "use --repeated mean, first or last."),
        ("a signal in columns=: 'x'", "a signal in --columns: 'x'"),
        ("the file's 'columns=1' has no max_move=1", "the file's 'columns=1' has no max_move=1"),
    ],
)
def test_advice_names_flags_and_leaves_the_rest(python, flags):
    assert in_flags(python, {"decimal", "gaps", "encoding", "columns", "repeated"}) == flags


def test_json_is_strict(capsys):
    table = pd.DataFrame({"x": [1.5, np.nan]}, pd.Index([0.0, 1.0], name="time"))
    print_json({"a": (np.inf, np.float32(0.5), np.int64(2), np.True_), "table": table})
    assert json.loads(capsys.readouterr().out) == {
        "a": [None, 0.5, 2, True],
        "table": {"time": [0, 1], "x": [1.5, None]},
        "version": 1,
    }


def test_text_in_a_table_is_neither_markup_nor_a_terminals_code_nor_cut(capsys):
    print_table(
        ["[b]name", "value", "none"], [["[/red]\x1b[2J", 1.0, None], ["x" * 200, 22.5, None]]
    )
    header, _, first, second = capsys.readouterr().out.splitlines()
    assert header.split() == ["[b]name", "value"]
    assert first.split() == [r"[/red]\x1b[2J", "1"]
    assert second == "x" * 200 + "   22.5"


def test_version_and_usage(lobatto):
    assert lobatto("--version").out == f"lobatto {lb.__version__}\n"
    assert lobatto("fit --no-such-flag").status == 2


def test_a_failed_solve_has_a_status_of_its_own(lobatto):
    Path("bad.py").write_text(
        "import lobatto as lb\nm = lb.Model()\nx = m.variable('x', -1)\n"
        "m.equation(lb.der(x) == lb.sqrt(x), name='[root]')\n"
    )
    ran = lobatto("simulate bad.py --time 1")
    assert ran.status == 3
    assert "'[root]'" in ran.err


def test_help_loads_nothing_heavy():
    code = (
        "import sys\nfrom lobatto.cli import app, main\n"
        "names = [each.callback.__name__ for each in app.registered_commands]\n"
        "for line in [[], *([name] for name in names)]:\n"
        "    try: main([*line, '--help'])\n"
        "    except SystemExit as stop: assert not stop.code\n"
        "print({'casadi', 'pandas', 'matplotlib', 'numpy', 'scipy'} & set(sys.modules))"
    )
    ran = subprocess.run([sys.executable, "-c", code], capture_output=True, text=True, check=True)
    assert "--estimate" in ran.stdout
    assert ran.stdout.splitlines()[-1] == "set()"


@pytest.mark.skipif(os.name != "posix", reason="needs POSIX pipes and signals")
class TestAsAProcess:
    def test_a_closed_pipe_ends_it_quietly(self):
        line = [*COMMAND, "simulate", "two_tanks", "--time", "1", "--json"]
        with subprocess.Popen(line, stdout=subprocess.PIPE, stderr=subprocess.PIPE) as process:
            process.stdout.close()
            assert (process.stderr.read(), process.wait()) == (b"", 141)

    def test_ctrl_c_ends_it_with_one_word(self, lag, tmp_path):
        flags = ["--time", "0:20:1e-5", "--inputs", "u=1"]
        with subprocess.Popen(
            [*COMMAND, "simulate", tmp_path / "lag.py", *flags],
            stderr=subprocess.PIPE,
            text=True,
            preexec_fn=lambda: signal.signal(signal.SIGINT, signal.SIG_DFL),
        ) as process:
            assert "hello" in process.stderr.readline()
            process.send_signal(signal.SIGINT)
            assert (process.stderr.read().strip(), process.wait()) == ("Interrupted.", 130)

    def test_an_ascii_terminal_takes_units(self, lag, tmp_path):
        line = [*COMMAND, "simulate", tmp_path / "lag.py", "--time", "1"]
        environment = os.environ | {"PYTHONIOENCODING": "ascii"}
        assert rb"x (m\xb3)" in subprocess.run(line, env=environment, capture_output=True).stdout
