"""Files that are imported again, grown, corrected or while the service is busy."""

import json

import pytest

from tests.harness.backends import eventually
from tests.harness.commands import gmcp
from tests.harness.processes import GMCP, Process
from tests.support import query

MONDAY = ["a,1,Oslo,31", "b,0,Rome,45", "a,0,Oslo,52", "a,0,Oslo,52", "b,1,Rome,28"]


@pytest.fixture
def load(server, tmp_path, stack):
    name = tmp_path.name[-30:] + server.url[-5:].strip("/")
    stack.callback(server.http.delete, f"/experiments/{name}")

    def load(rows, *flags, header="arm,reward,city,age"):
        (tmp_path / "log.csv").write_text("\n".join([header, *rows]))
        done = gmcp(
            "import",
            tmp_path / "log.csv",
            "--experiment",
            name,
            "--arm=arm",
            "--reward=reward",
            *flags,
            env=server.env,
        )
        assert done.returncode == 0, done.stderr
        return server.call("GET", f"/experiments/{name}/stats")["samples"], done.stdout

    load.name, load.path = name, f"/experiments/{name}"
    return load


def test_only_new_rows_are_added(load):
    grown = [*MONDAY, "b,1,Oslo,unknown"]
    assert load(MONDAY, "--text", "age")[0] == 5
    assert load([f"{row[:3]}.0{row[3:]}.0" for row in reversed(MONDAY)])[0] == 5
    assert load(grown)[0] == 6
    assert load(["a,1,Bern,20", *grown])[0] == 7
    assert load(MONDAY[:2])[0] == 9
    samples, said = load(MONDAY, "--ignore", "age")
    assert samples == 9 and "loaded otherwise" in said and "--replace" in said


def test_a_file_that_only_looks_alike_is_added_whole(load):
    rows = ["a,1,Oslo,31", "b,0,Rome,45", "a,0,Oslo,52"]
    load([*rows, "b,1,Rome,28"])
    samples, said = load([*rows, "b,1,Bern,64"])
    assert samples == 8 and "an earlier import has too: 3" in said
    samples, said = load([*rows, "b,1,Bern,64"])
    assert samples == 8 and "--append" in said
    assert load([*rows, "b,1,Bern,64"], "--append")[0] == 12
    assert "not both" in gmcp("import", "log.csv", "--append", "--replace").stderr


def test_a_replacement_takes_the_place_of_imports_alone(server, load):
    load(MONDAY)
    server.call("POST", "/feedback", {"experiment": load.name, "arm": "a", "covariates": {}, "reward": 1})
    server.call("POST", f"{load.path}/refit")
    assert load(["a,0,Oslo,B3", "b,1,Rome,7"], "--replace", "--randomised")[0] == 3
    server.call("POST", f"{load.path}/refit")
    assert server.call("GET", load.path)["covariate_types"] == {"city": "category", "age": "category"}
    fit = server.call("GET", f"{load.path}/model")["arms"]["a"]
    assert (fit["whole"]["samples"], fit["random"]["samples"]) == (2, 1)


def test_an_export_that_replaces_itself_keeps_its_ids(server, load, tmp_path):
    load(MONDAY)
    gmcp("export", tmp_path / "log.jsonl", "--experiment", load.name, env=server.env)
    exported = (tmp_path / "log.jsonl").read_text().replace('"reward":0.0', '"reward":1.0')
    (tmp_path / "log.jsonl").write_text(exported)
    assert (
        "Added 5"
        in gmcp(
            "import", tmp_path / "log.jsonl", "--experiment", load.name, "--replace", env=server.env
        ).stdout
    )
    assert gmcp("export", "--experiment", load.name, env=server.env).stdout == exported


def test_a_request_with_a_rows_cells_has_the_rows_features(server, load):
    rows = [
        f"a,{t % 2},{('no', 'yes')[t % 2]},{'NA' if t % 7 == 0 else t},Pain since day number{t},{t % 3}"
        for t in range(60)
    ]
    load([*rows, "a,0,no,1,No pain at all,B3"], header="arm,reward,smoker,weight,note,ward")
    assert load(["a,1,yes,2,Some pain today,1"], header="arm,reward,smoker,weight,note,ward")[0] == 62
    types = {"smoker": "boolean", "weight": "number", "note": "words", "ward": "category"}
    assert server.call("GET", load.path)["covariate_types"] == types
    server.call("POST", f"{load.path}/refit")
    spelt, plain = (
        server.call("POST", f"{load.path}/preview", {"covariates": dict(zip(types, cells, strict=True))})
        for cells in (["yes", "NA", "Pain since", "1"], [True, None, ["pain", "since"], 1])
    )
    assert spelt == plain and spelt["explanation"]["arms"]["a"]["whole"] > 0.7


@pytest.mark.parametrize("store", ["sqlite", "postgres"])
def test_a_killed_import_shows_nothing_and_the_next_clears_it_away(store, request, tmp_path):
    env = {"GMCP_DATA_DIR": str(tmp_path / "store")}
    if store == "postgres":
        env = {"GMCP_DATABASE_URL": request.getfixturevalue("postgres").new_database()}
    gmcp("migrate", env=env)
    (path := tmp_path / "log.csv").write_text(
        "arm,reward,x\n" + "".join(f"a,{t % 2},{t}\n" for t in range(60_000))
    )
    command = ["import", path, "--arm=arm", "--reward=reward", "--json"]
    with Process([*GMCP, *command], env):
        eventually(lambda: query(env, "SELECT 1 FROM loads WHERE progress > 0"))
    assert query(env, "UPDATE loads SET touched_at = 0 RETURNING state") == [("loading",)]
    assert "none named" in gmcp("export", env=env).stderr
    assert json.loads(gmcp(*command, env=env).stdout)["added"] == 60_000
    assert query(env, "SELECT count(*), max(number) FROM samples") == [(60_000, 60_000)]


def test_live_traffic_goes_on_beside_an_import_that_it_cannot_see(server, experiment, tmp_path):
    ads = experiment(["a"])
    (path := tmp_path / "log.csv").write_text(
        "arm,reward,x\n" + "".join(f"a,7,{t % 9}\n" for t in range(80_000))
    )
    seen, live = [], 0
    with Process(
        [*GMCP, "import", path, "--arm=arm", "--reward=reward", "--experiment", ads.name], server.env
    ) as importer:
        while importer.popen.poll() is None:
            live += ads.reward(ads.decide({"x": 1}), 7).is_success
            loading = query(server.env, "SELECT 1 FROM loads WHERE state = 'loading' AND progress > 0")
            seen.append((bool(loading), ads.get("stats")["samples"] - live))
        assert "Added 80,000" in importer.log
    assert {imported for _, imported in seen} <= {0, 80_000} and seen.count((True, 0)) >= 3
    assert ads.refit()["arms"]["a"]["whole"]["samples"] == 80_000 + live


def test_a_row_in_the_middle_and_an_outcome_that_was_filled_in(load):
    header = "patient,arm,reward"
    assert load(["11,a,0", "12,b,1", "15,a,1", "16,b,"], header=header)[0] == 3
    assert load(["11,a,0", "12,b,1", "13,b,0", "15,a,1", "16,b,1"], header=header)[0] == 5
    samples, said = load(["11,a,1", "12,b,1", "13,b,0", "14,a,0", "15,a,1", "16,b,1"], header=header)
    assert samples == 6 and "reward has changed since they were loaded: 1" in said


def test_an_id_with_two_values_is_learned_and_one_with_many_is_named(server, load):
    rows = [
        f"{'ab'[t % 2]},{int(t % 4 in (0, 3))},{(310, 455)[t % 4 > 1]},{7_000 + t * 37 % 200}"
        for t in range(200)
    ]
    said = load(rows, header="arm,reward,store_id,user_id")[1]
    assert "leaves 'user_id' out" in said and "'store_id'" not in said
    server.call("POST", f"{load.path}/refit")
    assert [each["covariate"] for each in server.call("GET", f"{load.path}/stats")["left_out"]] == ["user_id"]
    previews = (
        server.call("POST", f"{load.path}/preview", {"covariates": {"store_id": id}}) for id in (310, 455)
    )
    assert [preview["arm"] for preview in previews] == ["a", "b"]


def test_a_column_of_text_stays_as_written_in_later_files_and_requests(server, load):
    cells = ["NA", "", "7.0", "7.00"]
    rows = [f"a,{10 * (t % 4) + t % 3 / 10},{cells[t % 4]}" for t in range(200)]
    load(rows[:20], "--text", "code", header="arm,reward,code")
    load(rows, header="arm,reward,code")
    server.call("POST", f"{load.path}/refit")
    previews = (server.call("POST", f"{load.path}/preview", {"covariates": {"code": cell}}) for cell in cells)
    assert [p["explanation"]["arms"]["a"]["whole"] for p in previews] == pytest.approx([0, 10, 20, 30], abs=1)


def test_an_import_says_which_way_is_better(server, load, tmp_path):
    assert "lower reward is taken for better" in load(MONDAY, "--lower-is-better")[1]
    assert server.call("GET", load.path)["lower_is_better"]
    server.call("PATCH", load.path, {"lower_is_better": False})
    assert "higher reward is taken for better" in load(MONDAY)[1]
    flags = ["--experiment", load.name, "--arm=arm", "--reward=reward", "--lower-is-better"]
    assert "PATCH" in gmcp("import", tmp_path / "log.csv", *flags, env=server.env).stderr
