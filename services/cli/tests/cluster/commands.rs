//! The commands that manage a cluster.

use std::fs::{self, File};
use std::io::Read;
use std::os::unix::fs::{FileExt, MetadataExt};
use std::os::unix::net::UnixStream;

use rustix::process::{Pid, Signal, kill_process};
use serde_json::json;

use crate::harness::{Dev, eventually, finish, pattern};

const MIB: usize = 1 << 20;

#[test]
fn objects_come_back_as_they_were_put_and_their_names_stay_text() {
    let dev = Dev::start("");
    let (name, data) = ("red\x1b[31m\nline", pattern(5 * MIB));
    fs::write(dev.path("in"), &data).unwrap();
    let said = dev.run(&format!("object put default {name} in"));
    dev.pipe("object put default empty -", b"");
    dev.run(&format!("object get default {name} out"));
    assert!(fs::read(dev.path("out")).unwrap() == data);

    let listed = json!([{ "name": "empty", "size": 0 }, { "name": name, "size": 5 * MIB }]);
    assert_eq!(dev.json("object list default"), listed);
    let table = dev.run("object list default");
    assert!(table.lines().count() == 3 && !(table + &said).contains('\x1b'));
    assert_eq!(dev.json("object locate default empty")["members"].as_array().unwrap().len(), 3);
    eventually("df counts them", || dev.json("df")["pools"][0]["objects"] == 2);

    dev.run(&format!("object delete default {name}"));
    dev.fails(&format!("object get default {name} out"), 1, "has no object");
    assert!(fs::read(dev.path("out")).unwrap() == data, "a failed get harmed its file");
    dev.fails("object delete default absent", 1, "has no object");
    dev.fails("object put default a absent", 1, "cannot read absent");
    dev.fails("object list absent", 1, "no pool");
}

#[test]
fn images_keep_their_holes_through_files_and_pipes() {
    let dev = Dev::start("");
    let (file, data) = (File::create(dev.path("image")).unwrap(), pattern(MIB));
    for offset in [4 * MIB - 1000, 17 * MIB] {
        file.write_all_at(&data, offset as u64).unwrap();
    }
    file.set_len(24 * MIB as u64 + 123).unwrap();
    let image = fs::read(dev.path("image")).unwrap();

    let imports = [("file", "image", &[][..]), ("pipe", "-", &image)];
    for (name, source, input) in imports {
        dev.pipe(&format!("volume import {source} {name}"), input);
        assert!(dev.pipe(&format!("volume export {name} -"), b"") == image, "{name}");
        dev.run(&format!("volume export {name} out"));
        assert!(fs::read(dev.path("out")).unwrap() == image, "{name}");
        assert!(dev.path("out").metadata().unwrap().blocks() * 512 < 3 * MIB as u64, "{name}");
        let used = || dev.json(&format!("volume show {name}"))["usage"]["bytes"].as_u64().unwrap();
        eventually("the usage is known", || used() >= 2 * MIB as u64);
        assert!(used() < 3 * MIB as u64, "{name}");
    }

    dev.fails("volume import image file", 1, "already exists");
    dev.fails("volume import image small --size 1Mi", 1, "does not fit");
    dev.fails("volume import /dev/zero endless --size 8Mi", 1, "does not fit");
    dev.fails("volume import . folder --size 1Mi", 1, "cannot read");
    dev.fails("volume export file /dev/full", 1, "cannot write");
    let (reader, writer) = std::io::pipe().unwrap();
    drop(reader);
    assert_eq!(finish(dev.command("volume export file -").stdout(writer).spawn().unwrap()).stderr, b"");
    for name in ["file", "pipe"] {
        dev.run(&format!("volume delete {name}"));
    }
    assert_eq!(dev.json("volume list"), json!([]), "a failed import left its volume");
}

#[test]
fn a_volume_whose_user_has_died_is_deleted_only_once_it_is_detached() {
    let dev = Dev::start("--osds 1");
    assert_eq!(dev.json("volume create disk --size 1GiB")["size"], 1 << 30);
    dev.fails("volume create disk --size 1Gi", 1, "already exists");
    dev.fails("volume create a/b --size 1Gi", 1, "not a volume name");
    dev.fails("volume create b --size 0", 1, "above 0");
    dev.fails("pool delete default", 1, "disk");

    let server = dev.command("volume serve disk --socket disk.sock").spawn().unwrap();
    // The socket appears first; the greeting comes once the volume is attached.
    let greeting = || UnixStream::connect(dev.path("disk.sock"))?.read_exact(&mut [0; 8]);
    eventually("it is served", || greeting().is_ok());
    kill_process(Pid::from_child(&server), Signal::KILL).unwrap();
    finish(server);
    assert!(dev.run("volume list").contains("attached by"));
    dev.fails("volume delete disk", 1, "is attached");
    assert_eq!(dev.json("volume detach disk")["detached"], true);
    dev.run("volume delete disk");
    dev.fails("volume show disk", 1, "no volume");
}

#[test]
fn osds_are_drained_and_removed_but_never_the_last_home_of_a_copy() {
    let dev = Dev::start("--osds 4 --no-restart");
    dev.pipe("object put default note -", b"kept");
    assert_eq!(dev.json("osd reweight 0 512Mi")["weight_mib"], 512);
    assert_eq!(dev.json("osd out osd.1")["out"], true);
    assert_eq!(dev.json("osd in 1")["out"], false);
    dev.run("osd remove 3");
    assert_eq!(dev.json("osd tree")["buckets"].as_array().unwrap().len(), 3);
    dev.fails("osd remove 2", 1, "OSD");
    dev.fails("osd out 9", 1, "osd.9");
    dev.fails("osd lost 0", 1, "is up");
    dev.run("status --wait-clean 2m");
    assert_eq!(dev.json("pool scrub default --wait")["repairs"], 0);
    assert_eq!(dev.run("object get default note -"), "kept");
}

#[test]
fn settings_and_pools_keep_what_they_are_told() {
    let dev = Dev::start("--osds 1");
    assert_eq!(
        dev.json("settings show"),
        json!({ "down_out_seconds": 300, "balancer": true, "maintenance_until": null })
    );
    dev.run("settings set --down-out 1h30m --balancer off");
    assert!(dev.json("maintenance start --for 2h")["maintenance_until"].is_u64());
    assert_eq!(
        dev.json("maintenance stop"),
        json!({ "down_out_seconds": 5400, "balancer": false, "maintenance_until": null })
    );

    dev.run("pool create scratch --replicas 1 --failure-domain osd");
    dev.fails("pool create scratch", 1, "exists");
    let pool = dev.json("pool update scratch --quota 5Gi");
    assert_eq!((&pool["quota_bytes"], &pool["failure_domain"]), (&json!(5_u64 << 30), &json!("osd")));
    dev.run("pool delete scratch");
    dev.fails("pool delete scratch", 1, "no pool");
}
