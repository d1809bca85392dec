//! Logins, CHAP, discovery, and connections that misbehave.

use std::time::Duration;

use proptest::prelude::*;

use super::initiator::{FINISH, FINISH_SECURITY, STAY};
use super::*;
use crate::login::chap::Algorithm;
use crate::wire::text::{Pairs, format_binary, parse_binary};
use crate::wire::{Field, NO_TAG, flag, opcode};

const NORMAL: &str = "InitiatorName=iqn.2026-01.test:host TargetName=IQN.2026-01.Test:Disks";
const DISCOVERY: &str = "InitiatorName=iqn.2026-01.test:host SessionType=Discovery";

/// Logs in as `user` with the secret of `owner`. `more` makes further keys from the target's challenge.
async fn chap(
    wire: &mut Wire,
    (names, algorithm): (&str, Algorithm),
    (user, owner): (&str, &str),
    more: impl Fn(&str) -> String,
) -> Result<Pairs, u16> {
    assert_eq!(
        wire.log_in(STAY, &format!("{names} AuthMethod=None,CHAP")).await?.take("AuthMethod").unwrap(),
        "CHAP"
    );
    let mut keys = wire.log_in(STAY, &format!("CHAP_A=99,{}", algorithm as u8)).await?;
    let (id, challenge) = (keys.take("CHAP_I").unwrap().parse().unwrap(), keys.take("CHAP_C").unwrap());
    let response = format_binary(&algorithm.respond(id, &secret(owner), &parse_binary(&challenge).unwrap()));
    wire.log_in(FINISH_SECURITY, &format!("CHAP_N={user} CHAP_R={response} {}", more(&challenge))).await
}

/// The lines that SendTargets gives, over however many PDUs.
async fn send_targets(wire: Wire) -> Vec<String> {
    let (mut host, mut text, mut tag) = (Initiator::new(wire, HOST), Vec::new(), NO_TAG);
    loop {
        let request = host.request(opcode::TEXT, flag::FINAL).with(Field::TRANSFER_TAG, tag);
        host.wire().send(request.with_data(if tag == NO_TAG { "SendTargets=All\0" } else { "" })).await;
        let response = host.wire().expect(opcode::TEXT_RESPONSE).await;
        text.extend(&response.data);
        tag = response.get(Field::TRANSFER_TAG);
        if response.has(flag::FINAL) {
            return String::from_utf8(text).unwrap().split_terminator('\0').map(String::from).collect();
        }
    }
}

#[tokio::test]
async fn each_key_gets_an_answer_that_the_gateway_implements() {
    let cases = [
        ("HeaderDigest", "MD5,None,CRC32C", "None"),
        ("DataDigest", "MD5", "Reject"),
        ("MaxConnections", "100", "8"),
        ("InitialR2T", "No", "No"),
        ("ImmediateData", "Perhaps", "Reject"),
        ("FirstBurstLength", "65536", "4096"),
        ("MaxBurstLength", "0x1000", "4096"),
        ("DefaultTime2Wait", "7", "7"),
        ("DefaultTime2Retain", "3601", "Reject"),
        ("MaxOutstandingR2T", "16", "1"),
        ("DataPDUInOrder", "No", "Yes"),
        ("ErrorRecoveryLevel", "2", "2"),
        ("MaxRecvDataSegmentLength", "512", "262144"),
        ("X-com.example.key", "1", "NotUnderstood"),
    ];
    let offers = cases.map(|(key, offer, _)| format!("{key}={offer}")).join(" ");
    let mut answers = Lab::new().log_in(1, &offers).await.negotiated;
    for (key, _, expected) in cases.into_iter().chain([("TargetPortalGroupTag", "", "2")]) {
        assert_eq!(answers.take(key).as_deref(), Some(expected), "{key}");
    }
    assert_eq!(answers.iter().count(), 0);
}

#[tokio::test]
async fn a_login_is_refused_with_the_status_of_its_fault() {
    let lab = Lab::new();
    let cases = [
        // Name, address, flags, keys, status.
        ("not on the list", "10.0.1.7:1", FINISH, NORMAL.into(), 0x0202),
        ("no such target", "10.0.0.7:1", FINISH, format!("{NORMAL}2"), 0x0203),
        ("no initiator", "10.0.0.7:1", FINISH, format!("TargetName={TARGET}"), 0x0207),
        ("a name too long", "10.0.0.7:1", FINISH, format!("InitiatorName={:a<224}", "iqn."), 0x0200),
        ("a repeated key", "10.0.0.7:1", FINISH, format!("{NORMAL} A=1 A=1"), 0x0200),
        ("a move backwards", "10.0.0.7:1", 0x84, NORMAL.into(), 0x0200),
        ("an unknown session type", "10.0.0.7:1", FINISH, format!("{NORMAL} SessionType=Other"), 0x0209),
    ];
    for (name, address, flags, keys, status) in cases {
        let mut wire = lab.connect_from(0, address);
        assert_eq!(wire.log_in(flags, &keys).await.err(), Some(status), "{name}");
        assert_eq!(wire.next().await, None, "{name}");
    }
    assert!(lab.connect_from(0, "[::ffff:10.0.0.7]:1").log_in(FINISH, NORMAL).await.is_ok());
}

#[tokio::test]
async fn mutual_chap_proves_both_ends_with_each_algorithm() {
    let mut lab = Lab::new();
    lab.require_chap();
    for algorithm in [Algorithm::Md5, Algorithm::Sha1, Algorithm::Sha256] {
        for names in [NORMAL, DISCOVERY] {
            let challenge = |_: &str| "CHAP_I=7 CHAP_C=0x0102030405".into();
            let mut proof =
                chap(&mut lab.connect(0), (names, algorithm), ("host", "host"), challenge).await.unwrap();
            assert_eq!(proof.take("CHAP_N").unwrap(), "target");
            let expected = algorithm.respond(7, &secret("target"), &[1, 2, 3, 4, 5]);
            assert_eq!(proof.take("CHAP_R").unwrap(), format_binary(&expected));
        }
    }
}

#[tokio::test]
async fn chap_cannot_be_failed_skipped_or_reflected() {
    let mut lab = Lab::new();
    lab.require_chap();
    let way = (NORMAL, Algorithm::Md5);
    for account in [("host", "stranger"), ("stranger", "stranger"), ("target", "target"), ("nobody", "host")]
    {
        assert_eq!(
            chap(&mut lab.connect(0), way, account, |_| String::new()).await.err(),
            Some(0x0201),
            "{account:?}"
        );
    }
    let reflect = |challenge: &str| format!("CHAP_I=1 CHAP_C={challenge}");
    assert_eq!(chap(&mut lab.connect(0), way, ("host", "host"), reflect).await.err(), Some(0x0201));

    let begin = format!("{NORMAL} AuthMethod=CHAP");
    let shortcuts: [&[(u8, &str)]; 6] = [
        &[(FINISH, NORMAL)],
        &[(FINISH_SECURITY, NORMAL)],
        &[(FINISH_SECURITY, &format!("{NORMAL} AuthMethod=None"))],
        &[(FINISH_SECURITY, &begin), (FINISH_SECURITY, "")],
        &[(STAY, &begin), (FINISH_SECURITY, "CHAP_A=5"), (FINISH_SECURITY, "CHAP_N=host")],
        &[(STAY, &begin), (STAY, "CHAP_A=5"), (STAY, "CHAP_N=host CHAP_R=0x00 CHAP_I=1 CHAP_C=0x01")],
    ];
    for steps in shortcuts {
        let (mut wire, (&(flags, keys), earlier)) = (lab.connect(0), steps.split_last().unwrap());
        for (flags, keys) in earlier {
            wire.log_in(*flags, keys).await.unwrap();
        }
        assert_eq!(wire.log_in(flags, keys).await.err(), Some(0x0201), "{steps:?}");
    }
}

#[tokio::test]
async fn a_session_cannot_be_joined_without_its_account() {
    let mut lab = Lab::new();
    lab.require_chap();
    lab.change_target(|target| target.accounts.extend([("stranger".into(), Rights::default())]));
    let (mut first, mut second, way) = (lab.connect(0), lab.connect(0), (NORMAL, Algorithm::Md5));
    chap(&mut first, way, ("host", "host"), |_| "MaxConnections=2".into()).await.unwrap();
    (second.tsih, second.cid) = (first.tsih, 1);
    assert_eq!(chap(&mut second, way, ("stranger", "stranger"), |_| String::new()).await.err(), Some(0x020a));
}

#[tokio::test]
async fn discovery_names_every_portal_of_the_targets_that_admit_the_initiator() {
    let mut lab = Lab::new();
    let visible: Vec<_> = (0..3).map(|index| format!("iqn.2026-01.test:x{index:0200}")).collect();
    lab.change(|catalog| {
        let model = catalog.targets.values().next().unwrap().clone();
        let copies = visible.iter().map(|name| Target { name: name.parse().unwrap(), ..model.clone() });
        let hidden = Target::new("iqn.2026-01.test:hidden".parse().unwrap());
        catalog.targets.extend(copies.chain([hidden]).map(|target| (target.name.clone(), target)));
    });
    let mut wire = lab.connect(0);
    wire.log_in(FINISH, &format!("{DISCOVERY} MaxRecvDataSegmentLength=512")).await.unwrap();
    let lines = |name: &str| {
        [&format!("TargetName={name}"), "TargetAddress=10.0.1.0:3260,1", "TargetAddress=10.0.1.1:3260,2"]
            .map(String::from)
    };
    let expected: Vec<_> =
        [TARGET].into_iter().chain(visible.iter().map(String::as_str)).flat_map(lines).collect();
    assert_eq!(send_targets(wire).await, expected);

    let mut outsider = lab.connect_from(0, "10.9.9.9:1");
    outsider.log_in(FINISH, DISCOVERY).await.unwrap();
    assert!(send_targets(outsider).await.is_empty());
}

#[tokio::test]
async fn discovery_needs_chap_once_it_has_an_account_and_takes_no_commands() {
    let mut lab = Lab::new();
    lab.require_chap();
    lab.change(|catalog| catalog.discovery.accounts.extend([("host".into(), Rights::default())]));
    assert_eq!(lab.connect(0).log_in(FINISH, DISCOVERY).await.err(), Some(0x0201));
    let (way, nothing) = ((DISCOVERY, Algorithm::Md5), |_: &str| String::new());
    assert_eq!(chap(&mut lab.connect(0), way, ("stranger", "stranger"), nothing).await.err(), Some(0x0201));
    let mut host = Initiator::new(lab.connect(0), HOST);
    chap(host.wire(), way, ("host", "host"), nothing).await.unwrap();
    host.start_write(0, block(1)).await;
    assert_eq!(host.wire().expect(opcode::REJECT).await.header[2], 0x04);
}

#[tokio::test]
async fn a_stalled_login_is_dropped() {
    let lab = Lab::with_timeouts(Timeouts { login: Duration::from_millis(20), ..PATIENT });
    let mut wire = lab.connect(0);
    wire.send_bytes(&[opcode::LOGIN; 20]).await;
    assert_eq!(wire.next().await, None);
}

#[tokio::test]
async fn a_crowd_of_stalled_logins_keeps_nobody_out() {
    let lab = Lab::new();
    let mut crowd: Vec<_> = (0..300).map(|_| lab.connect(0)).collect();
    assert_eq!(lab.log_in(0, "").await.test_ready().await, 0);
    assert_eq!(crowd[0].next().await, None);
}

#[tokio::test]
async fn a_silent_connection_is_pinged_and_then_dropped() {
    let lab = Lab::with_timeouts(Timeouts { silence: Duration::from_millis(20), ..PATIENT });
    let mut host = lab.log_in(0, "").await;
    assert_ne!(host.wire().expect(opcode::NOP_IN).await.get(Field::TRANSFER_TAG), NO_TAG);
    assert_eq!(host.wire().next().await, None);
}

#[tokio::test]
async fn an_oversized_pdu_ends_only_its_connection() {
    let lab = Lab::new();
    let (mut bystander, logged_in) = (lab.log_in_other(0).await, lab.log_in(0, "").await.wires.remove(0));
    for mut wire in [lab.connect(0), logged_in] {
        let mut header = Pdu::new(opcode::NOP_OUT, flag::FINAL).header;
        header[5..8].fill(0xff);
        wire.send_bytes(&header).await;
        assert_eq!(wire.next().await, None);
    }
    assert_eq!(bystander.write(0, &block(1)).await, 0);
}

/// PDUs whose fields are mostly small, so that tags, numbers and lengths often meet.
fn arbitrary_pdus() -> impl Strategy<Value = Vec<(Pdu, bool)>> {
    let opcodes = prop::sample::select(&[0, 1, 1, 1, 1, 1, 0x41, 2, 0x42, 3, 4, 5, 5, 0x46, 0x10, 0x1f][..]);
    let commands = prop::sample::select(
        &[0, 3, 0x12, 0x15, 0x16, 0x1a, 0x28, 0x2a, 0x2f, 0x41, 0x42, 0x5e, 0x5f, 0x89, 0x93, 0x9e, 0xa3][..],
    );
    let byte = || prop_oneof![6 => Just(0), 3 => 0..4_u8, 1 => any::<u8>()];
    let data = prop_oneof![Just(Vec::new()), prop::collection::vec(byte(), 0..600)];
    let pdu =
        (opcodes, any::<u8>(), 0..4_u32, commands, prop::collection::vec(byte(), 28), data, any::<bool>());
    let pdu = pdu.prop_map(|(opcode, flags, tag, command, fields, data, is_in_order)| {
        let mut pdu = Pdu::new(opcode, flags).with(Field::TASK_TAG, tag).with_data(data);
        pdu.header[20..].copy_from_slice(&fields);
        pdu.header[32] = command;
        (pdu, is_in_order)
    });
    prop::collection::vec(pdu, 0..24)
}

proptest! {
    #![proptest_config(ProptestConfig { cases: 128, rng_seed: prop::test_runner::RngSeed::Fixed(7143), ..ProptestConfig::default() })]

    #[test]
    fn whatever_a_connection_sends_its_session_ends_cleanly(pdus in arbitrary_pdus(), noise: Vec<u8>, level in 0..3) {
        let runtime = tokio::runtime::Builder::new_current_thread().enable_time().build().unwrap();
        runtime.block_on(async {
            let lab = Lab::new();
            let keys = format!("ErrorRecoveryLevel={level} InitialR2T=No DefaultTime2Wait=0 DefaultTime2Retain=0");
            let (mut host, mut stranger) = (lab.log_in(0, &keys).await, lab.connect(0));
            let session = lab.gateways[0].sessions_of(&TARGET.parse().unwrap()).remove(0);
            for (pdu, is_in_order) in pdus {
                let pdu = if is_in_order { pdu.with(Field::CMD_SN, host.request(0, 0).get(Field::CMD_SN)) } else { pdu };
                stranger.send(pdu.clone()).await;
                host.wire().send(pdu).await;
                tokio::task::yield_now().await;
            }
            for wire in [host.wire(), &mut stranger] {
                wire.send_bytes(&noise).await;
                wire.hang_up().await;
            }
            tokio::time::timeout(PATIENCE, session.gone.cancelled()).await.unwrap();
            assert_eq!(lab.log_in_other(0).await.run(&[0x12, 0, 0, 0, 36], &[]).await.1.len(), 36);
        });
    }
}
