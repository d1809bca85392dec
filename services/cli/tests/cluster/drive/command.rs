//! `cuttle drive`, as the user `commands`, whose quota is 20 MiB.

use std::fs;

use serde_json::json;

use super::PASSWORD;
use crate::harness::{Dev, pattern};

pub fn run(dev: Dev) -> Dev {
    dev.run("drive mkdir /of-the-admin");
    dev.fails("drive ls --user commands", 1, "cuttle drive login");
    dev.pipe("drive login --user commands --password-stdin", format!("{PASSWORD}\r\n").as_bytes());
    assert_eq!(dev.json("drive ls"), json!([]));

    let files = [("empty", vec![]), ("a/b/large", pattern(5 << 20)), ("a/<i>\"😀文e\u{301}..", pattern(9))];
    fs::create_dir_all(dev.path("tree/a/b")).unwrap();
    fs::create_dir_all(dev.path("tree/hollow")).unwrap();
    files.iter().for_each(|(name, data)| fs::write(dev.path("tree").join(name), data).unwrap());
    let counts = |line: &str| ["files", "unchanged"].map(|key| dev.json(line)[key].as_u64().unwrap());
    // Each line runs twice, so the second count is of a repeat.
    assert_eq!(counts("drive put tree /tree"), [3, 3]);
    assert_eq!(counts("drive get /tree back"), [3, 3]);
    assert!(files.iter().all(|(name, data)| fs::read(dev.path("back").join(name)).unwrap() == *data));
    assert!(dev.path("back/hollow").is_dir());
    fs::write(dev.path("tree/a/b/large"), pattern(5 << 20)).unwrap();
    fs::write(dev.path("tree").join(files[2].0), "same size").unwrap();
    assert_eq!(counts("drive put tree /tree"), [1, 3]);

    dev.pipe("drive put - /piped", b"through a pipe");
    dev.run("drive mv /piped /tree");
    dev.run("drive rm /tree/piped");
    dev.fails("drive get /tree/piped -", 1, "there is no");
    dev.run("drive restore /tree/piped");
    assert_eq!(dev.run("drive get /tree/piped -"), "through a pipe");
    dev.run("drive rm /tree/piped");
    dev.run("drive rm --bin /tree/piped");
    assert_eq!(dev.json("drive ls --bin"), json!([]));

    fs::write(dev.path("huge"), vec![0; 16 << 20]).unwrap();
    dev.fails("drive put huge /", 1, "quota");
    dev.fails("drive put absent /", 1, "cannot read");
    dev.fails("drive put huge /../x", 1, "\"..\"");
    dev.fails("drive mv /tree/empty /tree/a/b/large", 1, "already exists");
    dev.run("drive logout");
    assert_eq!(dev.json("drive ls")[0]["name"], "of-the-admin");
    dev
}
