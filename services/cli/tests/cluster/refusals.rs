//! Disks, certificates and pools that must be refused or explained.

use std::fs::{self, File};
use std::os::unix::fs::FileExt;

use rustix::process::Signal;

use crate::harness::{Dev, eventually, pattern};

fn osd_on(store: &str, config: &str) -> String {
    format!("daemon osd --config {config} --store {store} --listen 127.0.0.1:0 --location host=extra")
}

#[test]
fn foreign_disks_and_stores_in_use_are_refused_untouched() {
    let mut dev = Dev::start("--osds 1");
    let (ours, store) = (dev.config("osd").display().to_string(), "cuttle/dev/osd.0/block");
    dev.fails(&osd_on(store, &ours), 1, "in use");

    let foreign = File::create(dev.path("foreign")).unwrap();
    foreign.write_all_at(&pattern(2048), 1024).unwrap();
    foreign.set_len(1 << 30).unwrap();
    let stamp = |dev: &Dev, name| dev.path(name).metadata().and_then(|file| file.modified()).unwrap();
    let before = stamp(&dev, "foreign");
    dev.fails(&osd_on("foreign", &ours), 1, "foreign data");
    assert_eq!(stamp(&dev, "foreign"), before);

    dev.pipe("object put default note -", b"kept");
    dev.run("certificate authority other");
    let monitor = dev.json("mon list")[0]["address"].as_str().unwrap().to_owned();
    dev.run(&format!("certificate issue other-osd --role osd --authority other --monitors {monitor}"));
    dev.stop(Signal::TERM);
    let before = stamp(&dev, store);
    dev.fails(&osd_on(store, "other-osd/config.yaml"), 1, "belongs to cluster");
    assert_eq!(stamp(&dev, store), before);
    dev.restart("");
    assert_eq!(dev.run("object get default note -"), "kept");
}

#[test]
fn a_client_without_a_certificate_of_the_cluster_gets_nothing() {
    let dev = Dev::start("--osds 1");
    dev.run("certificate issue guest --role admin");
    dev.run("--config guest/config.yaml status");
    fs::remove_file(dev.path("guest/tls.key")).unwrap();
    dev.fails("--config guest/config.yaml status", 1, "tls.key");

    // The right cluster and role, and trust in the right authority, but signed by another.
    let cluster = cuttle_transport::Config::load(dev.config("admin")).unwrap().cluster;
    cuttle_transport::Authority::create(cluster).unwrap().save(dev.path("forger")).unwrap();
    dev.run("certificate issue guest --role admin --authority forger");
    fs::copy(dev.dir().join("authority/ca.crt"), dev.path("guest/ca.crt")).unwrap();
    dev.fails("--config guest/config.yaml status", 1, "certificate");
}

#[test]
fn a_role_may_do_only_its_own_work() {
    let dev = Dev::start("--osds 1");
    dev.pipe("object put default secret -", b"secret");
    dev.pipe("volume import - mine", b"mine");
    dev.pipe("volume import - theirs", b"theirs");
    dev.run("certificate issue tenant --volume mine");
    dev.run("certificate issue node --role node");
    dev.run("certificate issue osd --role osd");

    assert_eq!(dev.run("--config tenant/config.yaml volume export mine -"), "mine");
    let forbidden = [
        ("tenant", "volume export theirs -"),
        ("tenant", "volume delete theirs"),
        ("tenant", "object get default secret -"),
        ("tenant", "status"),
        ("node", "pool delete default --yes"),
        ("node", "osd out 0"),
        ("osd", "object get default secret -"),
        ("osd", "volume list"),
    ];
    for (holder, line) in forbidden {
        dev.fails(&format!("--config {holder}/config.yaml {line}"), 1, "certificate");
    }
    assert_eq!(dev.run("volume export theirs -"), "theirs");
}

#[test]
fn a_pool_that_the_failure_domains_cannot_satisfy_says_so() {
    let dev = Dev::start("--osds 2");
    let created = crate::harness::finish(dev.command("pool create wide --replicas 5").spawn().unwrap());
    let warning = String::from_utf8_lossy(&created.stderr);
    assert!(warning.contains("cannot place 5 replicas, since only 2 hosts"), "{warning}");
    eventually("the status explains it", || dev.run("status -o json").contains("PoolUnsatisfiable"));
    assert!(dev.run("pool list").contains("too few hosts"));

    assert_eq!(dev.json("pool update wide --replicas 2")["satisfiable"], true);
    dev.run("status --wait-clean 2m");
}
