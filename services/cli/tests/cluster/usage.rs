//! What needs no cluster.

use crate::harness::{Home, finish};

#[test]
fn a_mistake_in_the_arguments_is_one_line_and_exits_with_2() {
    let home = Home::new();
    home.fails("volume create disk", 2, "--size <SIZE>; see `cuttle volume create --help`");
    home.fails("volume create disk --size lots", 2, "10Gi");
    home.fails("volum list", 2, "'volume'");
    home.fails("dev --mons 2", 2, "1, 3, 5");
    home.fails("status --wait-clean soon", 2, "30s");
    home.fails("daemon osd --store x --location zone=a", 2, "host=NAME");
}

#[test]
fn without_a_cluster_the_error_says_how_to_get_one() {
    let home = Home::new();
    home.fails("status", 1, "cuttle dev");
    home.fails("--config absent.yaml df", 1, "absent.yaml");
    home.fails("daemon osd --store block --location host=a", 1, "CUTTLE_CONFIG");
}

#[test]
fn a_closed_pipe_ends_a_command_quietly() {
    for line in ["completions bash", "--help"] {
        let (reader, writer) = std::io::pipe().unwrap();
        drop(reader);
        let home = Home::new();
        let output = finish(home.command(line).stdout(writer).spawn().unwrap());
        assert_eq!((output.status.code(), &output.stderr[..]), (Some(0), &b""[..]), "{line}");
    }
}

#[test]
fn an_authority_is_never_replaced() {
    let home = Home::new();
    home.run("certificate authority ca");
    let key = std::fs::read(home.path("ca/ca.key")).unwrap();
    home.fails("certificate authority ca", 1, "already");
    assert_eq!(std::fs::read(home.path("ca/ca.key")).unwrap(), key);
}
