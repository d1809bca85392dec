//! Bad digests, SNACKs, and tasks that move to another connection.

use super::initiator::data_outs;
use super::*;
use crate::wire::{Field, NO_TAG, flag, opcode};

const DIGESTS: &str = "HeaderDigest=CRC32C DataDigest=CRC32C";
const LEVEL_2: &str =
    "ErrorRecoveryLevel=2 MaxConnections=2 MaxRecvDataSegmentLength=512 DefaultTime2Retain=60";
const REASSIGN: u8 = 8;

fn snack(about: &Pdu, kind: u8, first: u32, count: u32) -> Pdu {
    about
        .reply(opcode::SNACK, flag::FINAL | kind)
        .with(Field::BEGIN_RUN, first)
        .with(Field::RUN_LENGTH, count)
}

/// Starts a write of three blocks, of which the second is damaged on the way.
async fn write_with_damage(host: &mut Initiator) {
    let command = host.write_command(0, 3);
    let wire = host.wire();
    wire.send(command).await;
    let [first, second, third] = data_outs(&wire.expect(opcode::R2T).await, &pattern(3)).try_into().unwrap();
    wire.send(first).await;
    wire.send_damaged(second.clone()).await;
    let reject = wire.expect(opcode::REJECT).await;
    assert_eq!((reject.header[2], &reject.data[32..]), (0x02, &second.header[32..]));
    wire.assert_quiet().await;
    wire.send(third).await;
}

#[tokio::test]
async fn a_bad_header_digest_ends_the_connection() {
    let mut host = Lab::new().log_in(0, DIGESTS).await;
    let command = host.read_command(0, 1);
    host.wire().send_damaged(command).await;
    assert_eq!(host.wire().next().await, None);
}

#[tokio::test]
async fn damaged_data_fails_its_write_at_level_0() {
    let mut host = Lab::new().log_in(0, DIGESTS).await;
    write_with_damage(&mut host).await;
    assert_eq!(host.outcome().await, 0x020b_4705);
    assert_eq!(host.read(0, 3).await, [0; 1536]);
}

#[tokio::test]
async fn damaged_data_is_asked_for_again_at_level_1() {
    let mut host = Lab::new().log_in(0, &format!("{DIGESTS} ErrorRecoveryLevel=1")).await;
    write_with_damage(&mut host).await;
    let r2t = host.wire().expect(opcode::R2T).await;
    assert_eq!(
        [Field::DATA_SN, Field::OFFSET, Field::DESIRED_LENGTH].map(|field| r2t.get(field)),
        [1, 512, 1024]
    );
    host.wire().send(snack(&r2t, 0, 1, 1)).await;
    assert_eq!(outcome(&host.finish(&pattern(3)).await.0), 0);
    assert_eq!(host.read(0, 3).await, pattern(3));
}

#[tokio::test]
async fn a_command_with_damaged_data_can_be_sent_again() {
    let mut host = Lab::new().log_in(0, &format!("{DIGESTS} ErrorRecoveryLevel=1")).await;
    let command = host.write_command(0, 1).with_data(block(1));
    host.wire().send_damaged(command.clone()).await;
    assert_eq!(host.wire().expect(opcode::REJECT).await.get(Field::EXP_CMD_SN), command.get(Field::CMD_SN));
    host.wire().send(command).await;
    assert_eq!((host.outcome().await, host.read(0, 1).await), (0, block(1).to_vec()));
}

#[tokio::test]
async fn data_and_status_are_sent_again_until_they_are_acknowledged() {
    let mut host = Lab::new().log_in(0, LEVEL_2).await;
    host.write(0, &pattern(3)).await;
    let command = host.read_command(0, 3);
    host.wire().send(command.clone()).await;
    let (response, _) = host.finish(&Bytes::new()).await;
    host.wire().exp_stat_sn -= 1;

    host.wire().send(snack(&command, 0, 1, 1)).await;
    let piece = host.wire().expect(opcode::DATA_IN).await;
    assert_eq!((piece.get(Field::DATA_SN), piece.data), (1, pattern(3).slice(512..1024)));
    host.wire().send(snack(&command, 1, response.get(Field::STAT_SN), 1).with(Field::TASK_TAG, NO_TAG)).await;
    assert_eq!(host.wire().next().await.unwrap(), response);

    let text = host.request(opcode::TEXT, flag::FINAL).with_data("MaxRecvDataSegmentLength=4096\0");
    host.wire().send(text).await;
    assert_eq!(host.wire().next().await.unwrap().opcode(), opcode::TEXT_RESPONSE);
    host.wire().send(snack(&command, 3, 0, 0).with(Field::TRANSFER_TAG, 77)).await;
    assert_eq!(host.wire().expect(opcode::DATA_IN).await.data, pattern(3));
    let again = host.wire().expect(opcode::RESPONSE).await;
    assert_eq!((again.get(Field::TRANSFER_TAG), again.get(Field::DATA_SN)), (77, 1));

    host.wire().exp_stat_sn += 1;
    host.wire().send(snack(&command, 0, 0, 0)).await;
    assert_eq!(host.wire().expect(opcode::REJECT).await.header[2], 0x03);
}

#[tokio::test]
async fn reads_that_wait_for_room_ask_for_acknowledgements() {
    let mut host = Lab::new().log_in(0, "ErrorRecoveryLevel=1 MaxRecvDataSegmentLength=262144").await;
    for _ in 0..3 {
        let command = host.read_command(0, u16::MAX);
        host.wire().send(command).await;
    }
    for _ in 0..3 {
        assert_eq!(host.finish(&Bytes::new()).await.1.len(), usize::from(u16::MAX) * 512);
    }
}

#[tokio::test]
async fn a_write_goes_on_from_where_its_connection_broke() {
    let lab = Lab::new();
    let (mut host, data) = (lab.log_in(0, LEVEL_2).await, pattern(3));
    let command = host.write_command(0, 3);
    host.wire().send(command.clone()).await;
    let first = data_outs(&host.wire().expect(opcode::R2T).await, &data).remove(0);
    host.wire().send(first).await;

    host.join(lab.connect(0), 1).await.unwrap();
    assert_eq!(host.manage(REASSIGN, &command, 0).await, 3, "it moved while its connection was up");
    host.wires[0].hang_up().await;
    assert_eq!(host.log_out(2, 0).await, 0);
    assert_eq!(host.manage(REASSIGN, &command, 0).await, 0);
    let r2t = host.wire().expect(opcode::R2T).await;
    assert_eq!(r2t.get(Field::OFFSET), 512);
    for piece in data_outs(&r2t, &data) {
        host.wire().send(piece).await;
    }
    assert_eq!((host.outcome().await, host.read(0, 3).await), (0, data.to_vec()));
}

#[tokio::test]
async fn finished_tasks_are_answered_on_a_new_connection_without_running_again() {
    let lab = Lab::new();
    let mut host = lab.log_in(0, LEVEL_2).await;
    host.write(0, &pattern(3)).await;
    let (write, read) = (host.start_write(9, block(1)).await, host.read_command(0, 3));
    host.wire().send(read.clone()).await;
    quiesce().await;

    host.join(lab.connect(0), 0).await.unwrap(); // The same CID logs the old connection out.
    assert_eq!(host.manage(REASSIGN, &read, 2).await, 0);
    assert_eq!(host.finish(&Bytes::new()).await.1, pattern(3)[1024..]);
    assert_eq!((host.manage(REASSIGN, &write, 0).await, host.outcome().await), (0, 0));
    assert_eq!(lab.world.state.lock().writes, 2);
    assert_eq!(host.manage(REASSIGN, &write, 0).await, 1, "an acknowledged task is kept");
}

#[tokio::test]
async fn tasks_that_nobody_reassigns_are_cleared() {
    let lab = Lab::new();
    let mut host =
        lab.log_in(0, "ErrorRecoveryLevel=2 MaxConnections=2 DefaultTime2Wait=0 DefaultTime2Retain=0").await;
    let command = host.write_command(0, 1);
    host.wire().send(command.clone()).await;
    host.wire().expect(opcode::R2T).await;
    host.join(lab.connect(0), 1).await.unwrap();
    host.wires[0].hang_up().await;
    tokio::time::timeout(PATIENCE, async { while host.test_ready().await != 0x0206_477f {} }).await.unwrap();
    assert_eq!(host.manage(REASSIGN, &command, 0).await, 1);
}

#[tokio::test]
async fn below_level_2_a_broken_connection_ends_its_session() {
    let lab = Lab::new();
    let mut host = lab.log_in(0, "MaxConnections=2").await;
    host.join(lab.connect(0), 1).await.unwrap();
    let command = host.request(opcode::NOP_OUT | 0x40, flag::FINAL);
    assert_eq!((host.manage(REASSIGN, &command, 0).await, host.log_out(2, 0).await), (4, 2));
    host.wires[0].hang_up().await;
    assert_eq!(host.wires[1].next().await, None);
}
