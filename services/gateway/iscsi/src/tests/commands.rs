//! Commands on one gateway: their data, their order, aborts, and changes to the target under them.

use super::initiator::{cdb, data_outs};
use super::memory::BLOCKS;
use super::*;
use crate::wire::{Field, NO_TAG, flag, opcode};

const ABORT_TASK: u8 = 1;
const ABORT_TASK_SET: u8 = 2;

#[tokio::test]
async fn data_comes_immediately_unasked_and_by_r2t_and_goes_back_in_bursts() {
    let keys = "HeaderDigest=CRC32C DataDigest=CRC32C InitialR2T=No FirstBurstLength=1024 MaxBurstLength=2048 MaxRecvDataSegmentLength=1536";
    let (mut host, data) = (Lab::new().log_in(0, keys).await, pattern(9));
    let command = host.command(flag::WRITE, &cdb(0x2a, 5, 9), data.len()).with_data(data.slice(..512));
    let unasked = command
        .reply(opcode::DATA_OUT, flag::FINAL)
        .with(Field::TRANSFER_TAG, NO_TAG)
        .with(Field::OFFSET, 512);
    host.wire().send(command).await;
    host.wire().send(unasked.with_data(data.slice(512..1024))).await;
    for expected in [[0, 1024, 2048], [1, 3072, 1536]] {
        let r2t = host.wire().expect(opcode::R2T).await;
        assert_eq!(
            [Field::DATA_SN, Field::OFFSET, Field::DESIRED_LENGTH].map(|field| r2t.get(field)),
            expected
        );
        for piece in data_outs(&r2t, &data) {
            host.wire().send(piece).await;
        }
    }
    assert_eq!(host.outcome().await, 0);

    let command = host.read_command(5, 9);
    host.wire().send(command).await;
    for (range, flags) in
        [(0..1536, 0), (1536..2048, 0x80), (2048..3584, 0), (3584..4096, 0x80), (4096..4608, 0x81)]
    {
        let piece = host.wire().expect(opcode::DATA_IN).await;
        assert_eq!((piece.flags(), piece.get(Field::OFFSET) as usize), (flags, range.start));
        assert_eq!(piece.data, data[range]);
    }
}

#[tokio::test]
async fn a_bad_command_gets_the_sense_of_its_fault() {
    let mut host = Lab::new().log_in(0, "").await;
    let cases: [(&str, &[u8], u32); 5] = [
        ("past the end", &cdb(0x28, BLOCKS - 1, 2), 0x0205_2100),
        ("a range that wraps", &[0x88, 0, 255, 255, 255, 255, 255, 255, 255, 255, 0, 0, 0, 2], 0x0205_2100),
        ("an unknown opcode", &[0xc0], 0x0205_2000),
        ("protection information", &[0x28, 0x20], 0x0205_2400),
        ("an unknown page", &[0x12, 1, 0x99, 0, 255], 0x0205_2400),
    ];
    for (name, cdb, expected) in cases {
        assert_eq!(host.run(cdb, &[]).await.0, expected, "{name}");
    }
    host.lun = 9;
    assert_eq!(host.test_ready().await, 0x0205_2500);
    assert_eq!(host.run(&[0x12, 0, 0, 0, 1], &[]).await, (0, vec![0x7f]));
}

#[tokio::test]
async fn commands_on_several_connections_run_in_the_order_of_their_numbers() {
    let lab = Lab::new();
    let mut host = lab.log_in(0, "MaxConnections=2").await;
    host.join(lab.connect(0), 1).await.unwrap();
    assert_eq!(host.join(lab.connect(0), 2).await, Err(0x0206));
    assert_eq!(host.join(lab.connect(1), 2).await, Err(0x020a), "a session spans two gateways");

    let first = host.write_command(0, 1).with_data(block(1));
    let mut second = host.read_command(0, 1);
    second.header[1] |= 2; // ORDERED.
    host.wires[1].send(second).await;
    host.wires[1].assert_quiet().await;
    host.wires[0].send(first.clone()).await;
    assert_eq!(host.finish(&Bytes::new()).await.1, block(1));
    host.on = 0;
    assert_eq!(host.outcome().await, 0);

    host.wires[0].send(first).await;
    host.wires[0].assert_quiet().await;
    assert_eq!(lab.world.state.lock().writes, 1, "a repeat ran");
    assert_eq!(host.log_out(1, 1).await, 0);
    assert_eq!((host.wires[1].next().await, host.test_ready().await), (None, 0));
}

#[tokio::test]
async fn the_window_closes_while_the_disk_is_stalled() {
    let lab = Lab::new();
    let mut host = lab.log_in(0, "").await;
    lab.world.stalled.send_replace(Some(GatewayId(0)));
    for first in 0..129 {
        host.start_write(first, block(1)).await;
    }
    let ping = host.request(opcode::NOP_OUT | 0x40, flag::FINAL).with_data("hello");
    host.wire().send(ping).await;
    let echo = host.wire().expect(opcode::NOP_IN).await;
    assert_eq!(
        (echo.get(Field::MAX_CMD_SN) + 1, &echo.data[..]),
        (echo.get(Field::EXP_CMD_SN), &b"hello"[..])
    );
    lab.world.stalled.send_replace(None);
    for _ in 0..128 {
        assert_eq!(host.outcome().await, 0);
    }
    host.wire().assert_quiet().await;
}

#[tokio::test]
async fn an_abort_is_answered_only_once_the_write_cannot_land() {
    let lab = Lab::new();
    let mut host = lab.log_in(0, "").await;
    for function in [ABORT_TASK, ABORT_TASK_SET] {
        lab.world.stalled.send_replace(Some(GatewayId(0)));
        let write = host.start_write(0, block(1)).await;
        host.wire().assert_quiet().await;
        host.start_managing(function, &write, 0).await;
        host.wire().assert_quiet().await;
        lab.world.stalled.send_replace(None);
        assert_eq!(host.wire().expect(opcode::MANAGE_RESPONSE).await.header[2], 0);
        assert_eq!(host.manage(ABORT_TASK, &write, 0).await, 1);
    }
    let lost = host.write_command(0, 1);
    assert_eq!(host.manage(ABORT_TASK, &lost, 0).await, 0);
    assert_eq!(host.test_ready().await, 0, "the gap in the numbers stays open");
}

#[tokio::test]
async fn a_session_is_reinstated_only_after_its_writes_have_ended() {
    let lab = Lab::new();
    let mut old = lab.log_in(0, "").await;
    lab.world.stalled.send_replace(Some(GatewayId(0)));
    old.start_write(0, block(1)).await;
    quiesce().await;
    let new = tokio::spawn(Initiator::log_in(lab.connect(0), HOST, ""));
    assert_eq!(old.wire().next().await, None);
    quiesce().await;
    assert!(!new.is_finished());
    lab.world.stalled.send_replace(None);
    assert_eq!(new.await.unwrap().read(0, 1).await, block(1));
}

#[tokio::test]
async fn a_session_follows_changes_to_its_target() {
    let mut lab = Lab::new();
    let mut host = lab.log_in(0, "").await;
    assert_eq!(host.write(0, &block(1)).await, 0);

    lab.world.state.lock().growth = 8;
    assert_eq!((host.test_ready().await, host.test_ready().await), (0x0206_2a09, 0));
    assert_eq!(host.run(&[0x25], &[]).await.1[..4], (BLOCKS + 7).to_be_bytes());

    lab.change_target(|target| drop(target.luns.remove(&1)));
    assert_eq!((host.test_ready().await, host.write(1, &block(2)).await), (0x0206_3f0e, 0));
    host.lun = 1;
    assert_eq!(host.test_ready().await, 0x0205_2500);
    host.lun = 0;

    lab.change_target(|target| target.allowed[0].read_only = true);
    assert_eq!(host.write(0, &block(3)).await, 0x0207_2700);
    assert_eq!(host.run(&[0x16], &[]).await.0, 0x0207_2700, "a reader can lock out writers");
    assert_eq!(host.read(0, 1).await, block(1));

    lab.change_target(|target| target.allowed.clear());
    assert_eq!(host.wire().next().await, None);
}
