from app.dashboard.routes import STATIC


def test_every_file_is_served_under_a_strict_policy(sqlite_client):
    files = [path for path in STATIC.rglob("*") if path.is_file()]
    assert len(files) > 10
    for path in files:
        response = sqlite_client.get(f"/static/{path.relative_to(STATIC).as_posix()}")
        assert response.content == path.read_bytes()
        policy = response.headers["Content-Security-Policy"]
        assert policy.startswith("default-src 'none'") and "unsafe" not in policy


def test_an_unchanged_file_is_not_sent_again(sqlite_client):
    tag = sqlite_client.get("/").headers["ETag"]
    assert sqlite_client.get("/", headers={"If-None-Match": tag}).status_code == 304
    assert sqlite_client.get("/static/main.js", headers={"If-None-Match": tag}).status_code == 200


def test_nothing_outside_the_folder_is_served(sqlite_client):
    for path in ("absent.js", "views", "..%2Froutes.py"):
        assert sqlite_client.get(f"/static/{path}").status_code == 404
