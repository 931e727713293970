import json
import threading

import pytest

from mpfdist import InputError
from mpfdist.filesystem import parquet_bytes
from mpfdist.store import lock
from mpfdist.store.folder import Store
from mpfdist.store.layout import OWNER
from tests.helpers import assert_same_outputs, day, job, panel
from tests.s3 import local_s3


@pytest.fixture(scope="module")
def s3():
    with local_s3() as files:
        yield files


@pytest.mark.slow
def test_data_and_outputs_live_on_s3_and_resume_there(s3, backtest, cli):
    for (key,), part in panel().partition_by("geo_value", as_dict=True, include_key=False).items():
        s3.pipe_file(f"my-bucket/data/geo_value={key}/0.parquet", parquet_bytes(part))
    out, data = "s3://my-bucket/run", {"path": "s3://my-bucket/data"}
    backtest(job(data=data, quantiles=[0.2, 0.8]), out=out)
    first = s3.find("my-bucket/run/forecasts", detail=True)
    longer = job(data=data, quantiles=[0.2, 0.8], as_of=[day(45), day(46)])
    assert_same_outputs(backtest(longer, out=out), backtest(longer, panel()))
    assert len(s3.find("my-bucket/run/forecasts")) == len(first) + 1
    assert cli("report", out)[0] == 0
    assert s3.exists("my-bucket/run/report.html")


@pytest.mark.parametrize("where", [{"out": "s3://no-bucket/run", "data": panel()}, {}])
def test_a_missing_bucket_is_bad_input(s3, backtest, where):
    with pytest.raises(InputError, match="s3://no-bucket"):
        backtest(job(data={"path": "s3://no-bucket/data.csv"}), **where)


def test_a_live_lease_blocks_and_a_dead_one_does_not(s3, monkeypatch):
    monkeypatch.setattr(lock, "RENEW_SECONDS", 0.1)
    store = Store.at("s3://my-bucket/leased")
    with lock.locked(store):
        with pytest.raises(InputError, match="in use"), lock.locked(store):
            pass
        elsewhere = lock.owner(store) | {"host": "elsewhere"}
    stop = threading.Event()

    def renew():
        for beat in range(2000):
            store.write(OWNER, json.dumps(elsewhere | {"renewed": beat}).encode())
            if stop.wait(0.01):
                return

    store.write(OWNER, json.dumps(elsewhere).encode())
    (thread := threading.Thread(target=renew)).start()
    with pytest.raises(InputError, match="on elsewhere"), lock.locked(store):
        pass
    stop.set()
    thread.join()
    with lock.locked(store) as token:
        assert lock.owner(store)["token"] == token != elsewhere["token"]
