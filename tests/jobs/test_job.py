import pickle

import numpy as np
import pytest
from helpers import ROOT

import largefluid as lf
from largefluid.jobs.job import load_job

ON_OFF = (ROOT / "configs" / "small.toml").read_text()
INLINE = "[model]\ngenerator = [[-2, 2], [1, -1]]\nrates = [1, -1]\n"
OWN = '[model]\nbuilder = "mine.py:make"\n[model.parameters]\nup = 1.0\n'
SOURCE = """import largefluid as lf
def make(up):
    return lf.FluidModel([[0, 2], [1, 0]], [1 / up, -1])"""


@pytest.fixture
def job(tmp_path):
    def write(text, **files):
        for name, content in files.items():
            (tmp_path / name.replace("_", ".")).write_text(content)
        (tmp_path / "job.toml").write_text(text)
        return load_job(tmp_path / "job.toml")

    return write


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16", "utf-16-be"])
def test_a_job_file_gives_the_builders_model_in_any_encoding(tmp_path, encoding):
    (tmp_path / "JOB.TOML").write_text(ON_OFF, encoding, newline="\r\n")
    expected = lf.models.on_off(20, 1, 1, 1, 12.5, buffer=4).fingerprint
    assert lf.load_model(tmp_path / "JOB.TOML", capacity=12.5, buffer=4).fingerprint == expected


@pytest.mark.parametrize(
    ("text", "message"),
    [
        (ON_OFF.replace("[report]", "[reprot]"), "'reprot'.*nearest known key is 'report'"),
        (ON_OFF.replace("levels", "Level"), r"in \[report\].*is 'levels'"),
        (ON_OFF.replace("on_rate", "onrate"), "nearest known parameter is 'on_rate'"),
        (ON_OFF.replace("peak = 1.0", ""), "needs 'peak'"),
        (ON_OFF.replace('"on_off"', '"onoff"'), "nearest known builder is 'on_off'"),
        (ON_OFF.replace("11.5", "11,5"), "line 12.*decimal point"),
        (ON_OFF.replace('"on_off"', "“on_off”"), "straight quotes"),
        (ON_OFF + "[cluster]\nwalltim = 1", "is 'walltime'"),
        (ON_OFF + "[solver]\nmethod = 'fast'", "'method' in .solver. should be 'auto'"),
        (INLINE + "[[model.regimes]]\nrate = [1]", r"\[model.regimes\].*is 'rates'"),
        (INLINE + "buffer = true", "'buffer'.*number"),
        (INLINE + "thresholds = [1]", "'thresholds' does not go with"),
        (INLINE + "builder = 'on_off'", "does not go with 'builder'"),
        (INLINE.replace("[1, -1]\n", "3\n"), "'rates'.*array of numbers"),
        (INLINE + "[report]\nlevels = [nan]", "'levels'.*finite"),
        ("builder = 'on_off'", r"belongs under \[model\]"),
        ("", r"\[model\] is missing"),
    ],
)
def test_a_fault_is_named(job, text, message):
    with pytest.raises(lf.InputError, match=message):
        job(text).build()


def test_a_users_builder_reaches_a_worker_without_its_file(job, tmp_path, client):
    sent = job(OWN, mine_py=SOURCE)
    (tmp_path / "mine.py").unlink()
    model = client.submit(pickle.loads(pickle.dumps(sent)).build, up=4.0, buffer=3).result()
    assert model.rates.tolist() == [0.25, -1] and model.buffer == 3


def test_a_fault_in_a_users_builder_names_its_line(job):
    with pytest.raises(lf.InputError, match=r"line 3 of .*mine\.py: ZeroDivisionError"):
        job(OWN, mine_py=SOURCE).build(up=0)
    with pytest.raises(lf.InputError, match="nearest known function is 'make'"):
        job(OWN.replace(":make", ":mke")).build()
    with pytest.raises(lf.InputError, match="returned a float"):
        job(OWN, mine_py="def make(up): return up").build()


def test_each_kind_of_rate_is_taken_from_its_own_column(job):
    text = INLINE.replace("rates = [1, -1]", 'input_rates = "r.csv"\nservice_rates = "r.csv"')
    model = job(text, r_csv="phase,net rate,service rate,input rate\n0,1,2,3\n1,-4,4,0").build()
    assert (model.rates.tolist(), model.input_rates.tolist()) == ([1, -4], [3, 0])


def test_capacity_and_service_rates_give_the_same_queue(job):
    by_capacity = job(INLINE.replace("rates = [1, -1]", "rates = [3, 0]\ncapacity = 1"))
    by_service = job(
        INLINE.replace("rates = [1, -1]", "input_rates = [3, 0]\nservice_rates = [2, 2]")
    )
    for model in (by_capacity.build(capacity=2), by_service.build()):
        assert model.rates.tolist() == [1, -2] and model.input_rates.tolist() == [3, 0]


def test_the_phases_of_regimes_are_matched_by_name(job):
    model = job(
        "[model]\nrates = 'r.csv'\nthresholds = [1]\nempty_generator = 'b.csv'\n"
        "[[model.regimes]]\ngenerator = 'a.csv'\n[[model.regimes]]\ngenerator = 'b.csv'\n",
        a_csv="from,to,rate\non,off,2\noff,on,1",
        b_csv="from,to,rate\noff,on,3\non,off,7",
        r_csv="phase,rate\noff,-1\non,0.5",
    ).build()
    assert model.names == ("on", "off") and model.regimes[1].rates.tolist() == [0.5, -1]
    for T in (model.regimes[1].transitions, model.empty_transitions):
        np.testing.assert_array_equal(T.toarray(), [[0, 7], [3, 0]])
