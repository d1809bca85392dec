//! Metrics, `cuttle top` and `cuttle doctor`, on a cluster that is first healthy and busy, and then neither.

mod queries;

use std::collections::BTreeSet;
use std::fs::{self, File};
use std::io::{Read, Write};
use std::net::TcpStream;

use rustix::process::Signal;
use serde_json::Value;

use crate::harness::{Dev, Home, eventually, finish, pattern};

const VOLUME_BYTES: usize = 1 << 20;

/// One line of a scrape.
struct Sample {
    name: String,
    /// Each as `name="value"`, with those of its target.
    labels: BTreeSet<String>,
    value: f64,
}

#[test]
fn a_cluster_shows_its_work_and_its_troubles() {
    let dev = Dev::start("--no-restart");
    every_daemon_answers_probes_and_names_itself(&dev);
    top_and_the_metrics_show_the_volume_that_is_written(&dev);
    a_wrong_password_is_counted(&dev);

    dev.run("status --wait-clean 120s");
    let healthy = dev.json("doctor cluster");
    for name in ["certificate", "monitors", "osds", "clock", "health"] {
        assert_eq!(check(&healthy, name)["verdict"], "ok", "{healthy}");
    }

    let mut samples = scrape(&dev);
    dev.signal("osd.1", Signal::KILL);
    dev.signal("osd.2", Signal::KILL);
    eventually("the metrics show the failure", || {
        let now = scrape(&dev);
        let has_it = sum(&now, "cuttle_cluster_warnings", &[r#"code="PgUnavailable""#]) == 1.0
            && sum(&now, "cuttle_cluster_osd_up", &[]) == 1.0;
        samples.extend(now);
        has_it
    });
    queries::name_only(&samples);
    let (passed, report) = doctor(&dev, "cluster");
    let health = check(&report, "health");
    assert!(!passed && health["verdict"] == "failed" && health["remedy"].is_string(), "{report}");

    dev.signal("mon.0", Signal::KILL);
    let (passed, report) = doctor(&dev, "cluster");
    assert!(!passed && check(&report, "cluster")["verdict"] == "failed", "{report}");
}

#[test]
fn a_machine_is_checked_without_a_cluster_and_left_as_it_was() {
    let home = Home::new();
    let (_, report) = doctor(&home, "");
    assert_eq!(check(&report, "cluster")["verdict"], "skipped");
    for (name, path) in [("fuse", "/dev/fuse"), ("loop", "/dev/loop-control")] {
        let opens = File::options().read(true).write(true).open(path).is_ok();
        assert_eq!(check(&report, name)["verdict"] == "ok", opens, "{report}");
    }
    assert_eq!(check(&report, "io_uring")["verdict"] == "ok", io_uring::IoUring::new(2).is_ok());
    let flush = check(&report, "flush")["finding"].as_str().unwrap();
    assert!(flush.contains("durable after") || flush.contains("is in memory"), "{flush}");
    assert_eq!(fs::read_dir(home.path("")).unwrap().count(), 0);

    let (_, report) = doctor(&home, "node --dir absent");
    assert_eq!(check(&report, "flush")["verdict"], "skipped");
    home.fails("doctor cluster", 1, "1 check failed");
    home.fails("top --interval 0", 2, "at least 500ms");
}

fn every_daemon_answers_probes_and_names_itself(dev: &Dev) {
    let mut pods = Vec::new();
    for (address, labels) in targets(dev) {
        eventually("it is ready", || get(&address, "/readyz").is_some());
        assert!(get(&address, "/healthz").is_some());
        let page = get(&address, "/metrics").unwrap();
        assert!(page.contains(&format!("cuttle_build_info{{daemon={}", labels["component"])), "{page}");
        assert!(page.contains("\ncuttle_certificate_expiry_timestamp_seconds "), "{page}");
        pods.push(labels["pod"].as_str().unwrap().to_owned());
    }
    assert_eq!(pods, ["mon.0", "osd.0", "osd.1", "osd.2", "mds.0", "auth.0", "gateway.0"]);
}

fn top_and_the_metrics_show_the_volume_that_is_written(dev: &Dev) {
    dev.run("volume create idle --size 1Mi");
    fs::write(dev.path("image"), pattern(VOLUME_BYTES)).unwrap();
    let (mut imports, mut top) = (0, Value::Null);
    eventually("top shows a volume", || {
        imports += 1;
        dev.run(&format!("volume import image busy-{imports}"));
        top = dev.json("top --sort bytes --limit 1");
        top["volumes"][0]["name"].as_str().is_some_and(|name| name.starts_with("busy-"))
    });
    for row in [&top["total"], &top["volumes"][0], &top["osds"][0]] {
        let positive = |field: &str| row[field].as_f64().is_some_and(|number| number > 0.0);
        assert!(["writes", "written_bytes", "write_latency_seconds"].into_iter().all(positive), "{top}");
    }
    assert_eq!([&top["volumes"], &top["osds"]].map(|rows| rows.as_array().unwrap().len()), [1, 1]);
    let text = dev.run("top");
    assert!(text.contains("osd.1 on host-1") && !text.contains("idle"), "{text}");

    eventually("the OSDs have counted every byte", || {
        let written = sum(&scrape(dev), "cuttle_osd_client_bytes_total", &[r#"operation="write""#]);
        written >= (imports * VOLUME_BYTES) as f64
    });
}

fn a_wrong_password_is_counted(dev: &Dev) {
    let env = fs::read_to_string(dev.dir().join("env")).unwrap();
    let web = env.lines().find_map(|line| line.strip_prefix("export CUTTLE_WEB_URL=http://")).unwrap();
    let body = r#"{"username": "admin", "password": "not this one"}"#;
    let request = format!("POST /api/user/login HTTP/1.0\r\nContent-Length: {}\r\n\r\n{body}", body.len());
    assert!(exchange(web, &request).unwrap().contains("bad_password"));
    eventually("both daemons have counted it", || {
        let samples = scrape(dev);
        sum(&samples, "cuttle_auth_password_checks_total", &[r#"result="wrong""#]) == 1.0
            && sum(&samples, "cuttle_gateway_requests_total", &[r#"front="web""#, r#"status="4xx""#]) == 1.0
    });
}

/// Whether it passed, and its report.
fn doctor(home: &Home, arguments: &str) -> (bool, Value) {
    let output = finish(home.command(&format!("doctor {arguments} -o json")).spawn().unwrap());
    let report: Value = serde_json::from_slice(&output.stdout).unwrap();
    assert_eq!(report["passed"], output.status.success());
    (output.status.success(), report)
}

fn check<'a>(report: &'a Value, name: &str) -> &'a Value {
    let found = report["checks"].as_array().unwrap().iter().find(|check| check["name"] == name);
    found.unwrap_or_else(|| panic!("no {name} in {report}"))
}

fn targets(dev: &Dev) -> Vec<(String, Value)> {
    let all: Vec<Value> =
        serde_json::from_slice(&fs::read(dev.dir().join("run/targets.json")).unwrap()).unwrap();
    all.iter().map(|it| (it["targets"][0].as_str().unwrap().to_owned(), it["labels"].clone())).collect()
}

/// Of every daemon that answers.
fn scrape(dev: &Dev) -> Vec<Sample> {
    let mut samples = Vec::new();
    for (address, target) in targets(dev) {
        let page = get(&address, "/metrics").unwrap_or_default();
        for line in page.lines().filter(|line| !line.starts_with('#')) {
            let (series, value) = line.rsplit_once(' ').unwrap();
            let (name, labels) = series.trim_end_matches('}').split_once('{').unwrap_or((series, ""));
            let added = target.as_object().unwrap().iter().map(|(name, value)| format!("{name}={value}"));
            let labels = labels.split_terminator(',').map(str::to_owned).chain(added).collect();
            samples.push(Sample { name: name.into(), labels, value: value.parse().unwrap() });
        }
    }
    samples
}

fn sum(samples: &[Sample], name: &str, labels: &[&str]) -> f64 {
    let matches =
        |sample: &&Sample| sample.name == name && labels.iter().all(|it| sample.labels.contains(*it));
    samples.iter().filter(matches).map(|sample| sample.value).sum()
}

/// The body, if the answer is 200.
fn get(address: &str, path: &str) -> Option<String> {
    let answer = exchange(address, &format!("GET {path} HTTP/1.0\r\n\r\n")).ok()?;
    Some(answer.strip_prefix("HTTP/1.1 200")?.split_once("\r\n\r\n")?.1.to_owned())
}

fn exchange(address: &str, request: &str) -> std::io::Result<String> {
    let (mut stream, mut answer) = (TcpStream::connect(address)?, String::new());
    stream.write_all(request.as_bytes())?;
    stream.read_to_string(&mut answer).map(|_| answer)
}
