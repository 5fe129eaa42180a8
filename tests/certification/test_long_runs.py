"""Results files: no image is lost, whatever dies."""

import signal
import subprocess
import sys
import textwrap
from pathlib import Path

import pytest
import torch
from torch import nn

import krelu_torch as kr
from tests.support import Apply, dense


def task():
    model, x = dense(6, 16, 16, 3, gain=3), torch.rand(24, 6)
    model[-1].bias.data -= model(x).mean(0).detach()
    return model, x


def assert_same(report, expected):
    assert report.status == expected.status and report.decided_by == expected.decided_by
    assert set(report.counterexamples) == set(expected.counterexamples) != set()


def test_a_report_loads_whole(tmp_path):
    report = kr.certify(*task(), eps=0.06, method="crown", out=tmp_path / "r.jsonl")
    loaded = kr.Report.load(tmp_path / "r.jsonl")
    assert loaded.records() == report.records()
    torch.testing.assert_close(loaded.counterexamples, report.counterexamples, atol=0, rtol=0)


def test_version_1_of_the_format_opens():
    report = kr.Report.load(Path(__file__).with_name("version1.jsonl"))
    assert report.status == ["certified", "unknown", "misclassified"]
    assert report.margin.tolist() == [0.5, -float("inf"), -2.0]
    assert report.reasons == {1: "timeout"} and report.failures == {"cdd": 2}


def test_it_resumes_from_any_cut(tmp_path):
    path = tmp_path / "r.jsonl"
    expected = kr.certify(*task(), eps=0.06, method="crown", out=path)
    content = path.read_bytes()
    line_end = content.index(b"\n", 900)
    for size in (0, 10, 100, line_end - 1, line_end, line_end + 1, len(content)):
        path.write_bytes(content[:size])
        assert_same(kr.certify(*task(), eps=0.06, method="crown", out=path), expected)
        assert path.read_bytes().count(b"\n") == 25
        assert path.read_bytes().startswith(content[: content.rfind(b"\n", 0, size) + 1])


def test_another_runs_file_is_refused_and_kept(tmp_path):
    (model, x), path = task(), tmp_path / "r.jsonl"
    kr.certify(model, x, eps=0.06, method="crown", out=path)
    path.write_bytes(content := path.read_bytes()[:-9])
    same_weights = nn.Sequential(*model, Apply(lambda y: -y))
    for cause, changed in {
        "model": {"net": same_weights},
        "data": {"images": x.flip(0)},
        "eps": {"eps": 0.07},
        "norm": {"norm": 2},
        "domain": {"net": kr.wrap(model, x, domain=(0, 1))},
        "method": {"method": "ibp"},
    }.items():
        with pytest.raises(ValueError, match=f"another {cause}"):
            kr.certify(
                **{
                    "net": model,
                    "images": x,
                    "eps": 0.06,
                    "method": "crown",
                    "out": path,
                    **changed,
                }
            )
        assert path.read_bytes() == content


def test_more_time_retries_the_timeouts(tmp_path):
    first = kr.certify(*task(), eps=0.08, timeout=1e-6, out=tmp_path / "r")
    assert "timeout" in first.reasons.values()
    assert not kr.certify(*task(), eps=0.08, out=tmp_path / "r").reasons
    assert len(kr.Report.load(tmp_path / "r")) == 24


def test_a_real_kill(tmp_path):
    script = """
        import sys, time, krelu_torch as kr
        from tests.certification.test_long_runs import task
        kr.Auto._search = lambda *args: (print(flush=True), time.sleep(60))
        kr.certify(*task(), eps=0.08, workers=1, out=sys.argv[1])
    """
    path, root = tmp_path / "r.jsonl", Path(__file__).parents[2]
    with subprocess.Popen(
        [sys.executable, "-c", textwrap.dedent(script), path], stdout=subprocess.PIPE, cwd=root
    ) as run:
        try:
            assert run.stdout.readline() == b"\n"
            with pytest.raises(ValueError, match="another run is writing"):
                kr.certify(*task(), eps=0.08, out=path)
        finally:
            run.kill()
    saved = path.read_bytes()
    assert run.returncode == -signal.SIGKILL and 0 < len(kr.Report.load(path)) < 24
    assert_same(kr.certify(*task(), eps=0.08, out=path), kr.certify(*task(), eps=0.08))
    assert path.read_bytes().startswith(saved)
