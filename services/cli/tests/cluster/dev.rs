//! The life of `cuttle dev` and its children.

use std::fs;
use std::os::unix::fs::{MetadataExt, PermissionsExt};

use rustix::process::Signal;

use crate::harness::{Dev, Home, eventually, is_running, pattern};

const DAEMONS: [&str; 6] = ["mon.0", "osd.0", "osd.1", "osd.2", "auth.0", "gateway.0"];
const VARIABLES: &str = "CUTTLE_CONFIG CUTTLE_ISCSI_PORTAL CUTTLE_WEB_URL CUTTLE_DRIVE_ADDR AWS_ENDPOINT_URL \
    ST_AUTH CUTTLE_USER CUTTLE_PASSWORD AWS_REGION AWS_DEFAULT_REGION AWS_ACCESS_KEY_ID AWS_SECRET_ACCESS_KEY \
    ST_USER ST_KEY";

#[test]
fn data_outlives_a_stop_and_a_crash_and_no_child_does() {
    let mut dev = Dev::start("");
    let (env, data) = (dev.dir().join("env"), pattern(100_000));
    assert_eq!(env.metadata().unwrap().permissions().mode() & 0o777, 0o600);
    let exports = fs::read_to_string(&env).unwrap();
    let names: Vec<_> =
        exports.lines().filter_map(|line| line.strip_prefix("export ")?.split('=').next()).collect();
    assert_eq!(names.join(" "), VARIABLES);
    assert_eq!(
        exports.split_inclusive('\n').take(2).collect::<String>(),
        format!(
            "export CUTTLE_CONFIG={}\nexport CUTTLE_ISCSI_PORTAL={}\n",
            dev.config("admin").display(),
            dev.json("iscsi gateway list")[0]["portal"].as_str().unwrap()
        )
    );
    let store = dev.dir().join("osd.0/block").metadata().unwrap();
    assert!(store.len() == 1 << 30 && store.blocks() * 512 < store.len() / 4, "the store is not sparse");
    let pool = &dev.json("pool list")[0];
    assert_eq!(
        (&pool["name"], &pool["replicas"], &pool["min_size"]),
        (&"default".into(), &3.into(), &2.into())
    );
    dev.fails("dev --free-ports", 1, "already running");
    dev.pipe("object put default stopped -", &data);

    let children = DAEMONS.map(|daemon| dev.pid(daemon));
    assert!(dev.stop(Signal::INT).success());
    assert!(!env.exists() && !children.into_iter().any(is_running));
    dev.fails("dev --free-ports --mons 3", 1, "has 1 monitor");

    dev.restart("");
    dev.pipe("object put default crashed -", &data);
    let children = DAEMONS.map(|daemon| dev.pid(daemon));
    dev.stop(Signal::KILL);
    eventually("the children die", || !children.into_iter().any(is_running));

    dev.restart("--osds 4");
    for name in ["stopped", "crashed"] {
        assert!(dev.pipe(&format!("object get default {name} -"), b"") == data, "{name}");
    }
    eventually("the new OSD gets its share", || dev.json("osd list")[3]["pgs"].as_u64() > Some(0));
}

#[test]
fn a_child_that_dies_comes_back_at_its_address() {
    let dev = Dev::start("");
    let before = dev.json("osd list")[1].take();
    dev.signal("osd.1", Signal::KILL);
    dev.signal("mon.0", Signal::KILL);
    dev.run("status --wait-clean 2m");
    eventually("osd.1 boots again", || dev.json("osd list")[1]["boot"] != before["boot"]);
    assert_eq!(dev.json("osd list")[1]["address"], before["address"]);
    dev.run("status --wait-clean 2m");
}

#[test]
fn without_restarts_io_goes_on_and_status_says_what_to_do() {
    let dev = Dev::start("--no-restart");
    dev.signal("osd.2", Signal::KILL);
    dev.pipe("object put default note -", b"still here");
    assert_eq!(dev.run("object get default note -"), "still here");
    eventually("osd.2 is down", || dev.json("osd list")[2]["up"] == false);

    let (status, text) = (dev.json("status"), dev.run("status"));
    assert_eq!((&status["health"], &status["warnings"][0]["code"]), (&"warning".into(), &"OsdDown".into()));
    assert!(text.contains(status["warnings"][0]["remedy"].as_str().unwrap()), "{text}");
    dev.fails("status --wait-clean 1s", 1, "not clean");
}

#[test]
fn one_osd_makes_a_pool_of_one_replica() {
    let dev = Dev::start("--osds 1 --mons 3");
    assert_eq!(dev.json("pool list")[0]["replicas"], 1);
    assert_eq!(dev.run("mon list").matches("leader").count(), 1);
    assert_eq!(dev.json("mon list").as_array().unwrap().len(), 3);
}

#[test]
fn a_daemon_that_cannot_start_ends_a_new_cluster_with_its_reason() {
    let home = Home::new();
    home.fails("dev --free-ports --dir lab --osd-size 1Mi", 1, "at least");
    assert!(!home.path("lab/env").exists());
}
