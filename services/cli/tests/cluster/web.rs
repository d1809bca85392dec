//! The REST API, through two gateways of one cluster.

use std::collections::HashMap;
use std::io::{Cursor, Read, Write};
use std::net::TcpStream;
use std::time::Duration;
use std::{fs, thread};

use serde_json::{Value, json};

use crate::harness::{Dev, eventually, pattern};

const PASSWORD: &str = "correct horse";
/// `..`, markup, quotes, an emoji, Chinese and a decomposed accent.
const ODD: &str = "..<b a=\"1\">'🦑 报告 e\u{301}&+%.txt";

#[test]
fn the_rest_api_serves_each_user_their_own_files_and_nobody_elses() {
    let dev = Dev::start("--osds 1 --gateways 2");
    let env = fs::read_to_string(dev.dir().join("env")).unwrap();
    let lines = env.lines().filter_map(|line| line.strip_prefix("export ")?.split_once('='));
    let env: HashMap<_, _> = lines.map(|(name, value)| (name, value.trim_matches(['\'', '"']))).collect();
    let address = |name| env[name].strip_prefix("http://").unwrap().to_owned();
    let nobody =
        Client { gateways: [address("CUTTLE_WEB_URL"), address("CUTTLE_WEB_URL_1")], headers: vec![] };
    let admin = &nobody.login(env["CUTTLE_USER"], env["CUTTLE_PASSWORD"]);

    let info = nobody.get("/api/info").json(200);
    assert!(env["CUTTLE_DRIVE_ADDR"].ends_with(&format!(":{}", info["drive_port"])), "{info}");
    assert!(info["version"].is_string() && info["drive_fingerprint"].is_string(), "{info}");

    let checks = [
        every_documented_route_needs_its_credential,
        a_cookie_alone_changes_nothing,
        accounts_are_managed_and_changes_reach_every_gateway,
        files_keep_their_names_and_bytes,
        an_upload_goes_on_at_another_gateway_and_minds_the_quota,
        nothing_of_one_user_reaches_another,
        a_share_gives_one_folder_for_as_long_as_it_lasts,
        a_link_gives_one_folder_to_whoever_has_its_password,
    ];
    thread::scope(|scope| checks.map(|check| scope.spawn(move || check(admin))).map(|it| it.join().unwrap()));
}

fn every_documented_route_needs_its_credential(admin: &Client) {
    let (nobody, user) = (admin.signed_out(), admin.new_user("plain"));
    let document = nobody.get("/api/openapi.json").json(200);
    let mut guarded = 0;
    for (path, methods) in document["paths"].as_object().unwrap() {
        for (method, operation) in methods.as_object().unwrap() {
            let (method, path) = (method.to_uppercase(), path.replace(['{', '}'], ""));
            if operation["security"].is_null() {
                nobody.send(&method, &path, b"{}").refused(401, "signed_out");
                guarded += 1;
            }
            if ["/api/admin", "/api/audit", "/api/cluster"].iter().any(|it| path.starts_with(it)) {
                user.send(&method, &path, b"{}").refused(403, "denied");
            }
        }
    }
    assert!(guarded > 40, "{guarded}");
    nobody.with("Authorization", "Bearer nonsense").get("/api/files").refused(401, "signed_out");
    user.get("/api/nothing").refused(404, "not_found");
    user.send("PATCH", "/api/files", b"").refused(405, "invalid");
    user.send("POST", "/api/files/move", b"{").refused(400, "invalid");
    user.send("POST", "/api/files/move", &[b' '; (64 << 10) + 1]).refused(413, "too_large");
    for path in ["/ui/../Cargo.toml", "/ui/..%2fCargo.toml"] {
        nobody.get(path).refused(404, "not_found");
    }
    assert!(nobody.get("/").header("content-security-policy").contains("script-src 'self';"));
}

fn a_cookie_alone_changes_nothing(admin: &Client) {
    admin.new_user("cookie");
    let (nobody, login) = (admin.signed_out(), json!({ "username": "cookie", "password": PASSWORD }));
    let as_a_form = nobody.with("Content-Type", "text/plain").call("POST", "/api/user/login", &login);
    assert_eq!((as_a_form.status, as_a_form.header("set-cookie")), (200, ""));

    let answer = nobody.with("Content-Type", "application/json").call("POST", "/api/user/login", &login);
    let (cookie, attributes) = answer.header("set-cookie").split_once(';').unwrap();
    assert!(attributes.contains("HttpOnly") && attributes.contains("SameSite=Strict"), "{attributes}");
    let browser = nobody.with("Cookie", cookie);
    browser.send("POST", "/api/files/folder?path=/a", b"").refused(403, "cross_site");
    browser.send("POST", "/api/user/logout", b"").refused(403, "cross_site");
    assert!(browser.names("").is_empty());
    let preflight =
        nobody.with("Origin", "http://elsewhere.invalid").send("OPTIONS", "/api/files/folder", b"");
    assert_eq!(preflight.header("access-control-allow-origin"), "");

    let page = browser.with("X-Requested-With", "a page");
    page.send("POST", "/api/files/folder?path=/a", b"").json(201);
    page.send("POST", "/api/user/logout", b"").json(204);
    browser.get("/api/files").refused(401, "signed_out");
}

fn accounts_are_managed_and_changes_reach_every_gateway(admin: &Client) {
    let user = admin.new_user("managed");
    let set = |route: &str, body| admin.call("PUT", &format!("/api/admin/managed{route}"), &body);
    admin.with("If-None-Match", "*").call("PUT", "/api/admin/managed", &json!({})).refused(409, "exists");
    for wrong in [json!({ "role": "king" }), json!({ "allowed": ["x"] }), json!({ "rol": "admin" })] {
        set("/auth", wrong).refused(400, "invalid");
    }
    set("/quota", json!({})).refused(400, "invalid");
    set("/quota", json!({ "quota": 1000 })).json(200);
    user.put("/a", b"four").json(201);
    let usage = json!({ "quota": 1000, "used": 4, "free": 996, "drive": 4, "buckets": 0 });
    assert_eq!(user.get("/api/user/quota").json(200), usage);
    assert_eq!(set("/auth", json!({ "role": "read-only" })).json(200)["quota"], 1000);
    user.put("/b", b"").refused(403, "denied");
    set("/auth", json!({ "role": "user", "permissions": ["list"] })).json(200);
    user.content("/a").refused(403, "denied");
    user.get("/api/files/zip").refused(403, "denied");
    set("/auth", json!({ "allowed": ["192.0.2.0/24"] })).json(200);
    user.get("/api/files").refused(403, "denied");
    set("/auth", json!({ "allowed": [] })).json(200);
    user.call("PUT", "/api/user/info", &json!({ "role": "admin" })).refused(400, "invalid");

    let made = user.call("POST", "/api/user/app-passwords", &json!({ "label": "phone" })).json(201);
    let phone = user.login("managed", made["secret"].as_str().unwrap());
    phone.call("POST", "/api/user/s3-keys", &json!({})).refused(403, "denied");
    user.send("DELETE", &format!("/api/user/app-passwords/{}", made["id"].as_str().unwrap()), b"").json(204);
    phone.get("/api/files").refused(401, "signed_out");

    let change =
        |old| user.call("PUT", "/api/user/info", &json!({ "old_password": old, "password": "a new one" }));
    change("not the one").refused(403, "denied");
    assert_eq!(user.other().names(""), ["a"]);
    let renewed = user.bearing(&change(PASSWORD).json(200)["token"]);
    eventually("the old token ends everywhere", || user.other().get("/api/files").status == 401);
    assert_eq!(renewed.other().names(""), ["a"]);

    admin.send("DELETE", "/api/admin/managed", b"").json(204);
    renewed.get("/api/files").refused(401, "signed_out");
    admin.send("DELETE", "/api/admin/managed", b"").refused(404, "not_found");
    assert!(admin.new_user("managed").names("").is_empty(), "a new user inherits nothing");
    let log = admin.get("/api/audit").json(200);
    assert!(
        log.as_array().unwrap().iter().any(|it| it["user"] == "managed" && it["action"] == "delete-user")
    );
}

fn files_keep_their_names_and_bytes(admin: &Client) {
    let (user, data, path) = (admin.new_user("files"), pattern(300_000), format!("/d/{ODD}"));
    let version = user.get("/api/changes").json(200)["version"].clone();
    thread::scope(|scope| {
        let waiting = scope.spawn(|| user.other().get(&format!("/api/changes?since={version}")).json(200));
        user.put(&path, &data).json(201);
        assert_ne!(waiting.join().unwrap()["version"], version);
    });
    user.put(&path, b"other").refused(409, "exists");
    user.with("If-Match", "\"stale\"").put(&path, b"other").refused(412, "changed");
    assert_eq!(user.other().names("path=/d"), [ODD]);
    let whole = user.other().content(&path);
    assert!(whole.body == data && whole.header("content-disposition").is_ascii());
    let part = user.with("Range", "bytes=-5").content(&path);
    assert_eq!((part.status, &part.body[..]), (206, &data[299_995..]));
    assert_eq!(part.header("content-range"), "bytes 299995-299999/300000");
    assert_eq!(user.with("Range", "bytes=-5").with("If-Range", "\"old\"").content(&path).status, 200);
    assert_eq!(user.with("Range", "bytes=300000-").content(&path).status, 416);
    assert_eq!(user.with("If-None-Match", whole.header("etag")).content(&path).status, 304);
    user.content("/d").refused(409, "conflict");
    for wrong in ["/d/../x", "/%00", "/a%0d%0ab", "/%ff"] {
        user.send("PUT", &format!("/api/files/content?path={wrong}"), b"").refused(400, "invalid");
    }

    user.put("/page.html", b"<script>alert(1)</script>").json(201);
    let page = user.get("/api/files/content?path=/page.html&inline=true");
    assert_eq!(page.header("content-type"), "text/plain; charset=utf-8");
    assert!(page.header("content-security-policy").starts_with("sandbox;"));
    assert_eq!(page.header("x-content-type-options"), "nosniff");

    user.send("POST", "/api/files/folder?path=/d/empty", b"").json(201);
    user.transfer("copy", json!({ "path": "/page.html" }), json!({ "path": "/d/page.html" })).json(201);
    let zip = unzip(user.get("/api/files/zip?path=/d&path=/page.html&path=/d/page.html"));
    let mut names: Vec<_> = zip.keys().collect();
    names.sort();
    assert_eq!(names, ["(2) page.html", "d/", &path[1..], "d/empty/", "d/page.html", "page.html"]);
    assert!(zip[&path[1..]] == data);

    user.transfer("move", json!({ "path": "/d" }), json!({ "path": "/e" })).json(200);
    user.send("PUT", "/api/favourites?path=/e", b"").json(204);
    assert_eq!(user.get("/api/favourites").json(200)[0]["path"], "/e");
    assert_eq!(user.get("/api/files/search?q=EMPT").json(200)["entries"][0]["path"], "/e/empty");
    let id = user.delete("path=/e");
    assert_eq!(user.names(""), ["page.html"]);
    assert_eq!(user.other().send("POST", &format!("/api/bin/{id}/restore"), b"").json(200)["path"], "/e");
    assert!(user.content(&format!("/e/{ODD}")).body == data);
}

fn an_upload_goes_on_at_another_gateway_and_minds_the_quota(admin: &Client) {
    let (user, data) = (admin.new_user("chunks"), pattern(3000));
    admin.call("PUT", "/api/admin/chunks/quota", &json!({ "quota": 10_000 })).json(200);
    let url = "/api/uploads/one?path=/big&size=3000";
    let chunk = |client: &Client, from: usize, to| {
        client.send("PUT", &format!("{url}&offset={from}"), &data[from..to])
    };
    assert_eq!(chunk(&user, 0, 1000).json(200)["received"], 1000);
    assert!(user.names("").is_empty(), "a part is not shown");
    assert_eq!(user.other().send("POST", url, b"").json(200)["received"], 1000);
    chunk(&user.other(), 2000, 3000).refused(409, "wrong_offset");
    for _repeated in 0..2 {
        assert_eq!(chunk(&user.other(), 500, 3000).json(200)["entry"]["size"], 3000);
    }
    assert!(user.content("/big").body == data);

    let hash = user.hash("/big");
    for _repeated in 0..2 {
        let twin = user.send("POST", &format!("/api/uploads/two?path=/twin&size=3000&hash={hash}"), b"");
        assert_eq!(twin.json(200)["instant"], true);
    }
    assert!(user.content("/twin").body == data);
    user.send("PUT", &format!("/api/files/content?path=/bad&hash={hash}"), b"x").refused(400, "wrong_hash");

    user.send("POST", "/api/uploads/three?path=/huge&size=4001", b"").refused(507, "over_quota");
    // The body is announced, and never sent.
    user.with("Content-Length", "1000000000").put("/huge", b"").refused(507, "over_quota");
    user.send("POST", "/api/uploads/three?path=/fits&size=4000", b"").json(200);
    assert_eq!(user.get("/api/user/quota").json(200)["free"], 0);
    user.send("DELETE", "/api/uploads/three", b"").json(204);
    assert_eq!(user.get("/api/user/quota").json(200)["free"], 4000);
    assert_eq!(user.names(""), ["big", "twin"]);
}

fn nothing_of_one_user_reaches_another(admin: &Client) {
    let (owner, stranger) = (admin.new_user("owner"), admin.new_user("stranger"));
    admin.new_user("friend");
    owner.put("/private/secret", b"the secret").json(201);
    owner.put("/binned", b"the secret").json(201);
    owner.send("PUT", "/api/uploads/same?path=/part&size=20&offset=0", b"the secret").json(200);
    let (binned, hash) = (owner.delete("path=/binned"), owner.hash("/private/secret"));
    let share = owner.share("/private", "friend", true);
    let link = owner.call("POST", "/api/links", &json!({ "path": "/private" })).json(201);

    for other in [&stranger, admin] {
        assert!(other.names("").is_empty());
        other.content("/private/secret").refused(404, "not_found");
        other.content("/../owner/private/secret").refused(400, "invalid");
        assert_eq!(other.get("/api/files/search?q=secret").json(200)["entries"], json!([]));
        for route in ["bin", "links", "shares", "shared", "favourites"] {
            assert_eq!(other.get(&format!("/api/{route}")).json(200), json!([]), "{route}");
        }
        for route in ["files", "files/stat", "files/content", "files/zip", "changes"] {
            other.get(&format!("/api/{route}?share={share}&path=/secret")).refused(404, "not_found");
        }
        let stolen =
            other.transfer("copy", json!({ "share": share, "path": "/secret" }), json!({ "path": "/x" }));
        stolen.refused(404, "not_found");
        other.send("POST", &format!("/api/bin/{binned}/restore"), b"").refused(404, "not_found");
        let token = link["token"].as_str().unwrap();
        for route in [format!("bin/{binned}"), format!("shares/{share}"), format!("links/{token}")] {
            other.send("DELETE", &format!("/api/{route}"), b"").refused(404, "not_found");
        }
        let nothing = json!({ "received": 0, "entry": null, "instant": false });
        assert_eq!(other.send("POST", "/api/uploads/same?path=/part&size=20", b"").json(200), nothing);
        let by_hash = other.send("POST", &format!("/api/uploads/new?path=/x&size=10&hash={hash}"), b"");
        assert_eq!(by_hash.json(200), nothing);
    }
    assert_eq!(owner.get("/api/bin").json(200)[0]["id"], binned);
}

fn a_share_gives_one_folder_for_as_long_as_it_lasts(admin: &Client) {
    let (host, guest) = (admin.new_user("host"), admin.new_user("guest").other());
    host.put("/above/team/plan", b"plan").json(201);
    host.put("/above/secret", b"secret").json(201);
    let share = host.share("/above/team", "guest", false);
    let content = |path| format!("/api/files/content?share={share}&path={path}");
    assert_eq!(guest.get("/api/shared").json(200)[0]["path"], "/team");
    assert_eq!(guest.get(&content("/plan")).body, b"plan");
    guest.get(&content("/../secret")).refused(400, "invalid");
    guest.send("PUT", &content("/new"), b"").refused(403, "denied");
    guest.send("DELETE", &format!("/api/files?share={share}&path=/plan"), b"").refused(403, "denied");
    let take =
        || guest.transfer("move", json!({ "share": share, "path": "/plan" }), json!({ "path": "/plan" }));
    take().refused(403, "denied");
    assert!(guest.names("").is_empty());

    assert_eq!(host.share("/above/team", "guest", true), share);
    guest.send("PUT", &content("/new"), b"new").json(201);
    take().json(200);
    assert_eq!((host.names("path=/above/team"), guest.names("")), (vec!["new".into()], vec!["plan".into()]));
    assert_eq!(host.get("/api/bin").json(200)[0]["path"], "/above/team/plan");
    host.send("DELETE", &format!("/api/shares/{share}"), b"").json(204);
    guest.get(&content("/new")).refused(404, "not_found");
}

fn a_link_gives_one_folder_to_whoever_has_its_password(admin: &Client) {
    let (user, visitor) = (admin.new_user("linker"), admin.signed_out().other());
    user.put("/above/public/note", b"note").json(201);
    user.put("/above/secret", b"secret").json(201);
    let link = |terms: Value| {
        user.call("POST", "/api/links", &terms).json(201)["token"].as_str().unwrap().to_owned()
    };
    let token = link(json!({ "path": "/above/public", "password": "sesame" }));
    let url = format!("/api/public/{token}");
    for route in ["", "/content?path=/note", "/zip"] {
        visitor.get(&format!("{url}{route}")).refused(401, "needs_password");
    }
    let unlock = |password| visitor.call("POST", &format!("{url}/unlock"), &json!({ "password": password }));
    unlock("wrong").refused(401, "bad_password");
    let holder = visitor.bearing(&unlock("sesame").json(200)["pass"]).other();
    let shown = holder.get(&url).json(200);
    assert!(shown["entries"][0]["path"] == "/note" && !shown.to_string().contains("above"), "{shown}");
    assert_eq!(unzip(holder.get(&format!("{url}/zip")))["public/note"], b"note");
    holder.get(&format!("{url}/content?path=/../secret")).refused(400, "invalid");
    holder.get("/api/files").refused(401, "signed_out");
    let locked = link(json!({ "path": "/above/secret", "password": "sesame" }));
    holder.get(&format!("/api/public/{locked}/content")).refused(401, "needs_password");
    user.send("DELETE", &format!("/api/links/{token}"), b"").json(204);
    holder.get(&url).refused(404, "not_found");

    let open = link(json!({ "path": "/above/public/note" }));
    assert_eq!(visitor.get(&format!("/api/public/{open}/content")).body, b"note");
    let brief = link(json!({ "path": "/above/public/note", "expires_in": 2 }));
    eventually("the link expires", || visitor.get(&format!("/api/public/{brief}")).status == 404);
}

/// Speaks HTTP/1.0 to the first of its gateways, so that it can send what a well-behaved client would not.
#[derive(Clone)]
struct Client {
    gateways: [String; 2],
    headers: Vec<(&'static str, String)>,
}

struct Reply {
    request: String,
    status: u16,
    headers: HashMap<String, String>,
    body: Vec<u8>,
}

impl Client {
    fn send(&self, method: &str, target: &str, body: &[u8]) -> Reply {
        let mut headers = HashMap::from([("Content-Length", body.len().to_string())]);
        headers.extend(self.headers.iter().cloned());
        let head: String = headers.iter().map(|(name, value)| format!("{name}: {value}\r\n")).collect();
        let mut stream = TcpStream::connect(&self.gateways[0]).unwrap();
        stream.set_read_timeout(Some(Duration::from_secs(120))).unwrap();
        stream
            .write_all(&[format!("{method} {target} HTTP/1.0\r\n{head}\r\n").as_bytes(), body].concat())
            .unwrap();
        let mut reply = Vec::new();
        // A refusal that leaves the body unread ends with a reset.
        let ending = stream.read_to_end(&mut reply);
        let end = reply.windows(4).position(|four| four == b"\r\n\r\n");
        let end = end.unwrap_or_else(|| panic!("{method} {target}: {ending:?}"));
        let head = str::from_utf8(&reply[..end]).unwrap();
        let headers = head.lines().filter_map(|line| line.split_once(": "));
        Reply {
            request: format!("{method} {target}"),
            status: head[9..12].parse().unwrap(),
            headers: headers.map(|(name, value)| (name.to_lowercase(), value.into())).collect(),
            body: reply[end + 4..].into(),
        }
    }

    fn with(&self, name: &'static str, value: &str) -> Self {
        Self { headers: [&self.headers[..], &[(name, value.into())]].concat(), ..self.clone() }
    }

    /// The same user at the other gateway.
    fn other(&self) -> Self {
        let [first, second] = self.gateways.clone();
        Self { gateways: [second, first], ..self.clone() }
    }

    fn signed_out(&self) -> Self {
        Self { headers: Vec::new(), ..self.clone() }
    }

    fn bearing(&self, token: &Value) -> Self {
        self.signed_out().with("Authorization", &format!("Bearer {}", token.as_str().unwrap()))
    }

    fn login(&self, username: &str, password: &str) -> Self {
        let login = json!({ "username": username, "password": password });
        self.bearing(&self.signed_out().call("POST", "/api/user/login", &login).json(200)["token"])
    }

    fn new_user(&self, name: &str) -> Self {
        self.call("PUT", &format!("/api/admin/{name}"), &json!({ "password": PASSWORD })).json(201);
        self.login(name, PASSWORD)
    }

    fn get(&self, target: &str) -> Reply {
        self.send("GET", target, b"")
    }

    fn call(&self, method: &str, target: &str, body: &Value) -> Reply {
        self.send(method, target, body.to_string().as_bytes())
    }

    fn put(&self, path: &str, data: &[u8]) -> Reply {
        self.send("PUT", &format!("/api/files/content?parents=true&path={}", escaped(path)), data)
    }

    fn content(&self, path: &str) -> Reply {
        self.get(&format!("/api/files/content?path={}", escaped(path)))
    }

    fn transfer(&self, verb: &str, from: Value, to: Value) -> Reply {
        self.call("POST", &format!("/api/files/{verb}"), &json!({ "from": from, "to": to }))
    }

    fn names(&self, query: &str) -> Vec<String> {
        let listing = self.get(&format!("/api/files?{query}")).json(200);
        listing["entries"]
            .as_array()
            .unwrap()
            .iter()
            .map(|entry| entry["name"].as_str().unwrap().into())
            .collect()
    }

    fn hash(&self, path: &str) -> String {
        self.get(&format!("/api/files/stat?path={path}")).json(200)["hash"].as_str().unwrap().into()
    }

    fn delete(&self, query: &str) -> String {
        self.send("DELETE", &format!("/api/files?{query}"), b"").json(200)["id"].as_str().unwrap().into()
    }

    fn share(&self, path: &str, user: &str, writable: bool) -> String {
        let share =
            self.call("POST", "/api/shares", &json!({ "path": path, "user": user, "writable": writable }));
        share.json(200)["id"].as_str().unwrap().into()
    }
}

impl Reply {
    fn header(&self, name: &str) -> &str {
        self.headers.get(name).map_or("", String::as_str)
    }

    #[track_caller]
    fn json(&self, status: u16) -> Value {
        assert_eq!(self.status, status, "{}: {}", self.request, String::from_utf8_lossy(&self.body));
        if self.body.is_empty() { Value::Null } else { serde_json::from_slice(&self.body).unwrap() }
    }

    #[track_caller]
    fn refused(&self, status: u16, code: &str) {
        let refusal = self.json(status);
        assert!(refusal["code"] == code && refusal["error"].is_string(), "{}: {refusal}", self.request);
    }
}

fn escaped(text: &str) -> String {
    text.bytes().map(|byte| format!("%{byte:02x}")).collect()
}

fn unzip(reply: Reply) -> HashMap<String, Vec<u8>> {
    assert_eq!((reply.status, reply.header("content-type")), (200, "application/zip"));
    let mut zip = zip::ZipArchive::new(Cursor::new(reply.body)).unwrap();
    let entries = (0..zip.len()).map(|index| {
        let (mut file, mut data) = (zip.by_index(index).unwrap(), Vec::new());
        file.read_to_end(&mut data).unwrap();
        (String::from_utf8(file.name_raw().into()).unwrap(), data)
    });
    entries.collect()
}
