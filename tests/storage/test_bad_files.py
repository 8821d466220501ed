"""What cannot be saved or loaded says why, and harms nothing."""

import json
import os
import sys

import jax
import numpy as np
import pytest

import forestall as fs

MODEL = fs.DelayTime(fs.Weibull(2.5, [500.0, 600.0]), fs.Weibull(1.5, 60.0), fs.Costs(1.0, 20.0))


@pytest.fixture
def path(tmp_path):
    fs.save(MODEL, tmp_path / "plan.json")
    return tmp_path / "plan.json"


def holding(value):
    return f'{{"format": "forestall", "version": 1, "value": {value}}}'


@pytest.mark.parametrize(
    ("old", "new", "cause"),
    [
        ('"version": 2', '"version": 3', "version 3, which is newer"),
        ('"version": 2', '"version": "2"', "damaged"),
        ('"forestall"', '"other"', "not written by"),
        ("2.5", "-2.5", r"value\.onset: Weibull.shape must be in"),
        ("2.5", '{"class": "float", "value": "nan"}', "shape must be in"),
        ("2.5", "NaN", "NaN is not a finite"),
        ("2.5", "1e999", "not a finite"),
        ("2.5", '2.5, "shape": 3.0', "same key twice"),
        ("2.5", '"2,5"', "expected a number"),
        ("500.0", "null", "rows of float64"),
        ("500.0", "[500.0]", "rows of float64"),
        ("float64", "object", "not a type of number"),
        ('"shape"', '"_shape"', "no argument '_shape'"),
        ('"Weibull"', '"Costs"', "no argument"),
        ('"Weibull"', '"this"', "class of a later release"),
        ('"Weibull"', '"sweep"', "class of a later release"),
        ('"Weibull"', '"this.s"', "class of a later release"),
    ],
)
def test_a_changed_file(path, old, new, cause):
    path.write_text(path.read_text().replace(old, new, 1))
    with pytest.raises(ValueError, match=rf"plan\.json: .*{cause}"):
        fs.load(path)
    assert "this" not in sys.modules


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        ("", "not JSON"),
        ("[]", "not written by"),
        (holding("[" * 10**6 + "]" * 10**6), "nested too deeply"),
        (holding("[" * 200 + "]" * 200), "nested too deeply"),
        (holding('{"class": "Status", "name": "FINE"}'), "no status is named"),
        (holding('{"class": "Fit"}'), "missing"),
        (
            holding(
                '{"class": "AnySchedule", "inspections": '
                '{"class": "range", "start": 0, "stop": 1000000000000000, "step": 1}}'
            ),
            "inspections must be in",
        ),
    ],
    ids=range(7),
)
def test_a_foreign_or_absurd_file(path, text, cause):
    path.write_text(text)
    with pytest.raises(ValueError, match=cause):
        fs.load(path)


def test_a_file_cut_short_anywhere(path):
    text = path.read_text().rstrip()
    for end in range(0, len(text), 7):
        path.write_text(text[:end])
        with pytest.raises(ValueError, match="damaged"):
            fs.load(path)


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16"])
def test_an_editor_may_change_the_layout(path, encoding):
    document = json.loads(path.read_text())
    text = json.dumps(document, indent="\t", sort_keys=True).replace("60.0", "60")
    text = text.replace('"version": 2', '"version": 2.0')
    path.write_bytes(text.replace("\n", "\r\n").encode(encoding))
    assert repr(fs.load(path)) == repr(MODEL)


def test_a_failed_save_leaves_the_old_file_whole(path, monkeypatch):
    before, loop = path.read_bytes(), []
    loop.append(loop)
    fading = fs.DelayTime(MODEL.onset, MODEL.delay, MODEL.costs, miss=lambda age, since: 0.1)
    for value, error, cause in [
        ([fading], TypeError, r"value\[0\]\.miss: it is a function"),
        (fs.AtMost(lambda outcome: outcome.uptime, 1.0), TypeError, "it is a function"),
        ({"key": jax.random.key(0)}, TypeError, "plain numbers"),
        (np.array(["a"]), TypeError, "plain numbers"),
        (object(), TypeError, "no place for a object"),
        (loop, ValueError, "holds itself"),
        (jax.tree.map(np.negative, MODEL), ValueError, "could not be loaded"),
    ]:
        with pytest.raises(error, match=cause):
            fs.save(value, path)
    with pytest.raises(TypeError, match="inside jit"):
        jax.jit(lambda model: fs.save(model, path))(MODEL)

    def full_disk(descriptor):
        raise OSError("no space left")

    monkeypatch.setattr(os, "fsync", full_disk)
    with pytest.raises(OSError, match="no space"):
        fs.save(MODEL.onset, path)
    assert path.read_bytes() == before and os.listdir(path.parent) == [path.name]


@pytest.mark.skipif(os.name != "posix", reason="links and modes differ elsewhere")
def test_saving_keeps_a_link_and_the_permissions(path):
    path.chmod(0o600)
    (link := path.with_name("link.json")).symlink_to(path)
    fs.save(MODEL.delay, link)
    assert link.is_symlink() and path.stat().st_mode & 0o777 == 0o600
    assert fs.load(path).scale == 60
