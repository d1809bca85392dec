//! `cuttle iscsi`. What initiators see is tested in its crate, and by `e2e/run iscsi`.

use serde_json::json;

use crate::harness::Dev;

const IQN: &str = "iqn.2026-01.test:disks";

#[test]
fn a_target_is_built_shown_and_taken_apart() {
    let dev = Dev::start("--osds 1 --gateways 2");
    dev.run("volume create disk --size 1Mi");
    dev.run(&format!("iscsi target create {}", IQN.to_uppercase()));
    assert_eq!(dev.json(&format!("iscsi lun add {IQN} --volume disk"))["lun"], 0);
    assert_eq!(dev.json(&format!("iscsi lun add {IQN} --volume disk --read-only"))["lun"], 1);
    dev.run(&format!("iscsi allow {IQN} --address 10.0.0.9/24 --read-only"));
    dev.pipe("iscsi account create host --secret-stdin", b"twelve bytes\r\n");
    dev.pipe("iscsi account create twin --secret-stdin", b"twelve bytes");
    dev.run(&format!("iscsi account bind {IQN} host"));

    let shown = dev.json(&format!("iscsi target show {IQN}"));
    assert_eq!(shown["allowed"], json!([{ "address": "10.0.0.0/24", "read_only": true }]));
    assert_eq!(shown["accounts"], json!({ "host": { "read_only": false } }));
    assert_eq!(shown["luns"]["0"]["serial"], shown["luns"]["1"]["serial"]);
    assert_eq!((shown["gateways"].as_array().unwrap().len(), &shown["unreachable"]), (2, &json!([])));
    assert_eq!(dev.json("volume show disk")["never_formatted"], false);

    for (line, code, words) in [
        ("iscsi target create disks".into(), 2, "not an iSCSI name"),
        (format!("iscsi target create {IQN}"), 1, "already exists"),
        (format!("iscsi lun add {IQN} --volume other"), 1, "no volume"),
        (format!("iscsi lun add {IQN} --volume disk --lun 1"), 1, "already has LUN 1"),
        (format!("iscsi lun add {IQN} --volume disk --lun 256"), 1, "at most 255"),
        (format!("iscsi allow {IQN} --address 10.0.0.0/33"), 2, "not an address"),
        (format!("iscsi deny {IQN} --address 10.0.1.0/24"), 1, "not on the list"),
        ("iscsi account create empty --secret-stdin".into(), 1, "use 12 to 255"),
        (format!("iscsi account bind {IQN} nobody"), 1, "no account"),
        (format!("iscsi account bind {IQN} twin --mutual"), 1, "one of its own"),
        ("iscsi account delete host".into(), 1, "unbind it first"),
        ("volume delete disk".into(), 1, "attached by \"iscsi\""),
    ] {
        dev.fails(&line, code, words);
    }

    dev.run(&format!("iscsi deny {IQN} --address 10.0.0.0/24"));
    assert!(dev.run("iscsi target list").contains("nobody"));
    dev.run(&format!("iscsi lun remove {IQN} --lun 0"));
    dev.fails("volume delete disk", 1, "attached");
    dev.run(&format!("iscsi target delete {IQN}"));
    dev.run("iscsi account delete host");
    dev.run("volume delete disk");
}
