"""Tests s3:// against a server on loopback. Usage: tests/python tests/bucket/main.py BINARY [CHECK...]

POINTS is the number of kills in the campaign. FREEZE=all adds the slower cases of takeover.py.
"""

import contextlib
import gzip
import itertools
import os
import random
import signal
import sys
import tempfile
import threading
import time
from pathlib import Path

import pandas as pd
import yaml

import providers
import takeover
from harness import (
    EVENT,
    LINKS,
    REMOTE,
    REPORTS,
    SAMPLE,
    TOP,
    check_listed,
    end,
    on_disk,
    results,
    run,
    start,
    store,
    wait_until,
)
from server import KEYS, Handler


def same_as_a_disk():
    """A bucket gives the same results, checkpoints and models as a disk, also if a model is copied between them."""
    run("infer", REPORTS, "--graph", LINKS, "--out", "out", "--save", "model")
    store.put("settings.toml", b"seed = 0")
    kept = ["--checkpoint", "s3://data/all", "--checkpoint-every", 0, "--save", "s3://data/all"]
    words = ["infer", *REMOTE, "--out", "s3://data/out/", *kept, "--config", "s3://data/settings.toml"]
    run(*words, "--processes", 2, "--threads", 2)
    run(*words, "--threads", 3, saying="going on from the checkpoint")
    assert results(store.files("out")) == results(on_disk("out")) and not Path("s3:").exists()
    assert len({name.split("/")[0] for name in store.names("all")}) == 3, store.names("all")
    assert not any(key.encode() in body for key in KEYS.values() for body in store.files("out").values())
    store.upload(Path("model"), "copied")
    for name, body in store.files("all").items():
        Path("back", name).parent.mkdir(parents=True, exist_ok=True)
        Path("back", name).write_bytes(body)
    store.put("more.csv", b"agent,event,label\nnew,3,1\n")
    models = ["model", "back", "s3://data/copied", "s3://data/all"]
    assert len({run("explain", model, EVENT) for model in models}) == 1
    assert len({run("update", model, "--add-reports", "s3://data/more.csv", "--save", model) for model in models}) == 1
    assert len({run("explain", model, EVENT) for model in models}) == 1

    store.put(max(name for name in (f"all/{name}" for name in store.names("all")) if "checkpoint" in name), b"{")
    run(*words, saying="falling back to the one before")
    store.put("out/review.csv", store.files("out")["review.csv"].replace(b",\n", b",1\n", 1))
    run(*words, saying="is kept as s3://data/out/review-answered-1.csv")


def listings():
    """Over a thousand keys, markers of folders, odd characters, partitions, and each kind of file."""
    table, expected = pd.read_csv(REPORTS), run("infer", REPORTS)
    odd = ["a b", "100%", "x+y", "é#?", "%2F", "a&b;c", "[{~}]'\""]
    for number in range(1010):
        store.put(f"many/{odd[number % 7]}{number}.csv", table[number::1010].to_csv(index=False))
    for marker in ("many/", "many/empty/", "many/empty_$folder$", "many/_SUCCESS", "many", "bare/"):
        store.put(marker, b"")
    store.put("many-more/x.csv", b"agent,event,label\nx,y,z\n")
    assert run("infer", "s3://data/many", "--threads", 3) == expected
    run("infer", "s3://data/bare", code=2, saying="holds no data files")
    run("infer", "s3://data/man", code=2, saying="no such key or prefix")

    table.to_parquet("parted", partition_cols=["label"], row_group_size=100)
    store.upload(Path("parted"), "parted")
    store.put("r.csv.gz", gzip.compress(REPORTS.read_bytes()))
    assert run("infer", "s3://data/parted/", "--threads", 3) == run("infer", "s3://data/r.csv.gz") == expected


def delta():
    import deltalake

    table = pd.read_csv(REPORTS)
    deltalake.write_deltalake("table", table.head(500).assign(label="yes"), partition_by=["label"])
    deltalake.write_deltalake("table", table, partition_by=["label"], mode="overwrite")
    store.upload(Path("table"), "table")
    assert run("infer", "s3://data/table") == run("infer", REPORTS)
    # The default number of threads follows the input's size only on a disk.
    remote, local = (run("check", f"{top}table/label=yes", "--threads", "2") for top in ("s3://data/", ""))
    assert remote.replace("s3://data/", "") == local


def ranges():
    """A file is fetched about once, unless a range starts inside quotes. One that changes is an error."""
    for name, note in (("plain", '"a,b"'), ("lines", '"' + "7,7,7\n" * 20 + '"')):
        rows = (f"{n % 997},{n % 5003},{n % 3},{note}\n" for n in range(9_000_000 // (len(note) + 10)))
        Path(name).write_text("agent,event,label,note\n" + "".join(rows))
        store.put(name, Path(name).read_bytes())
        store.proxy.log.clear()
        voting = ["--method", "majority", "--processes", 3, "--threads", 1]
        assert run("infer", f"s3://data/{name}", *voting) == run("infer", name, *voting)
        assert name == "lines" or sum(entry[2] for entry in store.proxy.log) < 1.15 * Path(name).stat().st_size

    for key in ("heeded", "ignored"):

        def rewrite(request, key=key):
            if not request.headers.get("Range", "bytes=0-").startswith("bytes=0-"):
                store.put(key, Path("plain").read_bytes().replace(b",1,", b",2,"))
            if key == "ignored":
                del request.headers["If-Match"]
            request.forward()

        store.put(key, Path("plain").read_bytes())
        store.proxy.rule = rewrite
        run("infer", f"s3://data/{key}", "--threads", 1, code=2, saying="has changed while it was being read")


def errors():
    run("infer", "s3://data/absent.csv", code=2, saying="s3://data/absent.csv: the bucket has no such key")
    run("infer", "s3://other/r.csv", code=2, saying="no such bucket")
    run("infer", REPORTS, "--out", "s3://other/out", code=2, saying="no such bucket")
    run("explain", "s3://data/absent", 1, code=2, saying="there is no model here")
    run("update", "m", "--follow", "s3://data/inbox", code=2, saying="--follow cannot use s3://")
    run("infer", *REMOTE, code=2, saying="cannot be reached", AWS_ENDPOINT_URL="http://127.0.0.1:1")
    for status, code, more, saying in (
        (403, "AccessDenied", "", "access is denied"),
        (403, "SignatureDoesNotMatch", "", "refuses the credentials"),
        (301, "PermanentRedirect", "", "another region"),
        (400, "KMS.DisabledException", "", "encryption key (400 KMS.DisabledException)"),
        (400, "AuthorizationHeaderMalformed", "<Region>eu-west-3</Region>", "set AWS_REGION to eu-west-3"),
    ):
        store.proxy.rule = lambda request, refusal=(status, code, more): request.refuse(*refusal)
        run("infer", *REMOTE, code=2, saying=saying)
        run("infer", REPORTS, "--out", "s3://data/out", code=2, saying=saying)


def large(*flags):
    """A job whose agents.csv takes several parts of an upload."""
    if not Path("large.csv").exists():
        rows = (f"agent-{n:070},{n % 4001},{n % 3}\n" for n in range(200_000))
        Path("large.csv").write_text("agent,event,label\n" + "".join(rows))
    return ["infer", "large.csv", "--method", "majority", *flags]


def parts_from_all_workers():
    """The workers upload the parts of one file. If one of them cannot, worker 0 uploads the whole file instead."""
    run(*large("--out", "alone", "--threads", 1))
    words = large("--out", "s3://data/together", "--processes", 2, "--threads", 3)
    refused, uploads = [], set()

    def rule(request):
        if "agents.csv?partNumber" in request.path:
            uploads.add(request.path.split("uploadId=")[1])
        if "agents.csv?partNumber=2" in request.path and len(refused) < refusals:
            refused.append(request.path)
            request.refuse(403, "AccessDenied")
        else:
            request.forward()

    store.proxy.rule = rule
    for refusals in (0, 1):
        uploads.clear()
        run(*words)
        assert results(store.files("together")) == results(on_disk("alone"))
        check_listed(store.files("together"))
        assert len(uploads) == 1 + refusals and not store.uploads(), uploads


def unreliable_store():
    """A fifth of the requests are refused, slow, or cut after they have taken effect."""
    draw = random.Random(0)

    def rule(request):
        luck = draw.random()
        time.sleep(0.3 * (0.1 < luck < 0.13))
        is_last = request.command == "POST" and "agents.csv?uploadId" in request.path and len(completed) < 2
        completed.extend([True] * is_last)
        request.refuse(503, "SlowDown") if luck < 0.1 and not is_last else request.forward(luck > 0.93 or is_last)

    completed, store.proxy.rule = [], rule
    for words in (["infer", *REMOTE, "--save", "s3://data/wet-model"], large()):
        run(*words, "--out", "s3://data/wet")
        run(
            *(str(word).replace("s3://data/sample", str(SAMPLE)).replace("s3://data/", "") for word in words),
            "--out=dry",
        )
        assert results(store.files("wet")) == results(on_disk("dry"))
        check_listed(store.files("wet"))
    assert completed and run("explain", "s3://data/wet-model", EVENT) == run("explain", "wet-model", EVENT)


def lost_upload_ids():
    """The first answer to starting each upload is lost. The uploads that this leaves open are cleared away."""
    asked = set()

    def rule(request):
        is_first = request.command == "POST" and "?uploads" in request.path and request.path not in asked
        asked.add(request.path)
        request.forward(is_first)

    store.proxy.rule = rule
    run("infer", REPORTS, "--out", "s3://data/lost", "--save", "s3://data/lost-model")
    check_listed(store.files("lost"))
    assert not store.uploads(), store.uploads()


def outage():
    """A store that fails for good stops the job with 75, and leaves the earlier results whole."""
    run(*large("--out", "s3://data/old"))
    before = store.files("old")
    store.proxy.rule = lambda r: r.refuse(503, "SlowDown") if "partNumber=2" in r.path else r.forward()
    run(*large("--out", "s3://data/old", "--top", 1), code=75, saying="the store keeps failing (503 SlowDown)")
    assert store.files("old") == before and not store.uploads()


def writers():
    """A live writer keeps others out. One that is silent is replaced, and can then commit nothing."""
    words = ["infer", *REMOTE, "--save", "s3://data/locked", "--threads", 1]
    gate = threading.Event()

    def hold(request):
        if request.command == "GET" and "reports.csv" in request.path and "=FIRST/" in request.headers["Authorization"]:
            gate.wait(120)
        request.forward()

    store.proxy.rule = hold
    first = start(*words, "--seed", 1, AWS_ACCESS_KEY_ID="FIRST")
    wait_until(lambda: ".model-lock" in store.names("locked"))
    run(*words, code=2, saying="another job is writing this model")
    first.send_signal(signal.SIGSTOP)
    run(*words)
    saved = store.files("locked")
    first.send_signal(signal.SIGCONT)
    gate.set()
    end(first, 2, "another job is writing this model")
    assert saved.items() <= store.files("locked").items() and ".model-lock" not in saved

    def careless(request):
        del request.headers["If-None-Match"]
        request.forward()

    store.proxy.rule = careless
    run(*words, saying="the store ignores conditions")


def late_request(is_late):
    """A job is killed with a request about its lock on the way, which lands after the rerun has looked at the lock."""
    words = ["infer", *REMOTE, "--save", "s3://data/late", "--threads", 1]
    sent, looked, landed = (threading.Event() for _ in range(3))

    def rule(request):
        is_lock = ".model-lock" in request.path or b".model-lock" in request.body
        if "=FIRST/" not in request.headers.get("Authorization", ""):
            # Writes are to come too late, but a removal is to meet the lock that the rerun has taken.
            if looked.is_set() and not (is_lock and is_late is removes):
                landed.wait(120)
            request.forward()
            if is_lock:
                looked.set()
        elif is_lock and is_late(request) and not sent.is_set():
            sent.set()
            looked.wait(120)
            time.sleep(0.5)
            with contextlib.suppress(OSError):
                request.forward()
            landed.set()
        else:
            request.forward()

    store.proxy.rule = rule
    first = start(*words, AWS_ACCESS_KEY_ID="FIRST")
    wait_until(sent.is_set)
    first.kill()
    first.communicate()
    run(*words)
    assert landed.is_set() and ".model-lock" not in store.names("late")


def creates(request):
    return "If-None-Match" in request.headers


def renews(request):
    return "If-Match" in request.headers


def removes(request):
    return request.command in ("POST", "DELETE")


def late_requests():
    for is_late in (creates, renews, removes):
        late_request(is_late)


def abandoned_uploads():
    """The uploads of killed jobs are aborted, and those of other programs stay."""
    for key in ("left/agents.csv", "left/truths/part-00007.csv", "left/theirs.bin", "left/agents/x/y"):
        store.client.create_multipart_upload(Bucket="data", Key=key)
    run("infer", REPORTS, "--out", "s3://data/left")
    assert sorted(store.uploads()) == ["left/agents/x/y", "left/theirs.bin"]
    store.abort_uploads()


def campaign():
    """Kills a rank at a seeded request. Any results are complete, and a rerun gives the fault-free results."""

    def words(out, kind):
        if kind == "update":
            return ["update", f"{out}/model", "--add-reports", "more.csv", "--save", f"{out}/model", f"--out={out}/out"]
        kept = ["--checkpoint", f"{out}/kept", "--checkpoint-every", 0, "--rounds", 3, "--tolerance", 0]
        return (
            large(f"--out={out}/out")
            if kind == "large"
            else ["infer", *REMOTE, *kept, f"--out={out}/out", "--parts=90"]
        )

    def ranks(words, size):
        place = ["--coordinator", "localhost", "--world-size", size, "--threads", 1, "--peer-timeout", 20]
        return [start(*words, *place, "--rank", rank, CORROBORATE_TOKEN=token) for rank in range(size)]

    token, requests, expected = os.urandom(16).hex(), {}, {}
    Path("more.csv").write_text("agent,event,label\nnew,3,1\n")
    run("infer", REPORTS, "--graph", LINKS, "--save", "first/model")
    kinds = ["parts", "update", "large"]
    for point in range(-3, int(os.environ.get("POINTS", "9"))):
        kind, draw, folder, seen = kinds[point % 3], random.Random(point), f"point{point}", itertools.count()
        fatal = draw.randrange(requests[kind]) if point >= 0 else None
        store.upload(Path("first"), folder)
        running, victim = [], draw.choice([0, 0, 1, 2])

        def rule(request, seen=seen, fatal=fatal, running=running, victim=victim):
            if next(seen) == fatal:
                wait_until(lambda: running)
                running[victim].kill()
            request.forward()

        store.proxy.rule = rule
        running.extend(ranks(words(f"s3://data/{folder}", kind), 3))
        said = [rank.communicate(timeout=120)[1] for rank in running]
        assert all(rank.returncode in (0, 75, -signal.SIGKILL) for rank in running), said
        found = store.files(f"{folder}/out")
        # An update that was saved before the fault has no changes left to list.
        stable = {name: body for name, body in results(found).items() if name[0] != "." and name != "changes.csv"}
        if fatal is None:
            requests[kind], expected[kind] = next(seen), stable
            continue
        assert stable.items() <= expected[kind].items(), point
        assert "summary.json" not in found or stable == expected[kind], point
        store.proxy.rule = Handler.forward
        for rank in ranks(words(f"s3://data/{folder}", kind), draw.choice([1, 2, 4])):
            end(rank)
        again = results(store.files(f"{folder}/out"))
        assert {name: body for name, body in again.items() if name != "changes.csv"} == expected[kind], point
        assert not store.uploads() and not any(
            "/." in name for name in store.names(folder) if "model/.lock" not in name
        )


def manifest():
    """The arguments of the Kubernetes manifest run as a pod's would."""
    _, job = yaml.safe_load_all((TOP / "launch/kubernetes.yaml").read_text())
    (container,) = job["spec"]["template"]["spec"]["containers"]
    variables = {variable["name"]: variable["value"] for variable in container["env"]}
    Path("token").write_text(os.urandom(16).hex())
    words = [word.replace("my-bucket", "data/sample").replace("/secret/", "") for word in container["args"]]
    pods = [
        start(*words, "--coordinator", "localhost", "--threads", 1, JOB_COMPLETION_INDEX=str(index), **variables)
        for index in range(int(variables["WORLD_SIZE"]))
    ]
    for pod in pods:
        end(pod)
    assert store.files("sample/results")["truths/part-00000.csv"].decode() == run("infer", REPORTS, "--graph", LINKS)


CHECKS = [same_as_a_disk, listings, delta, ranges, errors, unreliable_store, outage, writers, abandoned_uploads]
CHECKS += [parts_from_all_workers, lost_upload_ids, late_requests, campaign, manifest]
CHECKS += [*providers.CHECKS, *takeover.CHECKS]
checks = [check for check in CHECKS if check.__name__ in sys.argv[2:] or not sys.argv[2:]]
with store:
    store.upload(SAMPLE, "sample")
    for check in checks:
        started, store.proxy.rule = time.monotonic(), Handler.forward
        with tempfile.TemporaryDirectory() as scratch, contextlib.chdir(scratch):
            check()
        print(f"ok {check.__name__} ({time.monotonic() - started:.0f} s)")
print(f"{len(checks)} passed, 0 failed")
