//! One unit through two gateways: stale writes, reservations and resets.

use std::time::Duration;

use super::initiator::pong;
use super::*;
use crate::wire::opcode;

const CONFLICT: u32 = 0x1800_0000;
const REGISTER: u8 = 0;
const RESERVE: u8 = 1;
const PREEMPT_AND_ABORT: u8 = 5;
const WRITE_EXCLUSIVE: u8 = 1;
/// Healthy gateways answer without ever waiting, so only a silent one meets this.
const IMPATIENT: Timeouts = Timeouts { peer: Duration::from_millis(10), ..PATIENT };

/// One initiator's sessions on both gateways, each of which has opened the unit.
async fn two_paths(lab: &Lab) -> (Initiator, Initiator) {
    let (mut first, mut second) = (lab.log_in(0, "").await, lab.log_in(1, "").await);
    assert_eq!((first.test_ready().await, second.test_ready().await), (0, 0));
    (first, second)
}

async fn reserve_out(host: &mut Initiator, action: u8, key: u64, action_key: u64) -> u32 {
    let list = [key, action_key, 0].map(u64::to_be_bytes).concat();
    host.run(&[0x5f, action, WRITE_EXCLUSIVE, 0, 0, 0, 0, 0, 24], &list).await.0
}

#[tokio::test]
async fn a_unit_has_one_name_and_a_port_on_each_gateway() {
    let (mut first, mut second) = two_paths(&Lab::new()).await;
    let identify = [0x12, 1, 0x83, 0, 255];
    let (one, other) = (first.run(&identify, &[]).await.1, second.run(&identify, &[]).await.1);
    assert_eq!(one[..44], other[..44]);
    assert_eq!((&one[44..52], other[51]), (&[0x51, 0x94, 0, 4, 0, 0, 0, 1][..], 2));
    second.lun = 1;
    assert_ne!(second.run(&identify, &[]).await.1[..44], one[..44]);
}

#[tokio::test]
async fn a_retry_waits_for_the_write_that_a_live_gateway_has_in_flight() {
    let lab = Lab::new();
    let (mut first, mut second) = two_paths(&lab).await;
    lab.world.stalled.send_replace(Some(GatewayId(0)));
    first.start_write(0, block(1)).await;
    quiesce().await;
    first.wire().hang_up().await;

    assert_eq!(second.write(1, &block(9)).await, 0, "a write to other blocks waits");
    second.start_write(0, block(2)).await;
    second.wire().assert_quiet().await;
    lab.world.stalled.send_replace(None);
    assert_eq!((second.outcome().await, second.read(0, 1).await), (0, block(2).to_vec()));
}

#[tokio::test]
async fn a_write_of_a_frozen_gateway_never_lands_after_its_retry() {
    let lab = Lab::with_timeouts(IMPATIENT);
    let (mut first, mut second) = two_paths(&lab).await;
    lab.world.stalled.send_replace(Some(GatewayId(0)));
    first.start_write(0, block(1)).await;
    quiesce().await;
    lab.world.state.lock().silent.insert(GatewayId(0));

    assert_eq!(second.write(0, &block(2)).await, 0);
    lab.world.stalled.send_replace(None);
    lab.world.state.lock().silent.clear();
    assert_eq!(first.wire().next().await, None, "the fenced session goes on");
    assert_eq!(lab.log_in(0, "").await.read(0, 1).await, block(2));
}

#[tokio::test]
async fn a_write_that_arrives_after_its_retry_needs_its_initiator_to_confirm_it() {
    let lab = Lab::new();
    let (mut first, mut second) = two_paths(&lab).await;
    assert_eq!(second.write(0, &block(2)).await, 0);
    first.start_write(0, block(1)).await;
    let early_ping = first.wire().expect(opcode::NOP_IN).await;

    // An answer that was on its way during another retry proves nothing.
    assert_eq!(second.write(0, &block(3)).await, 0);
    first.wire().send(pong(&early_ping)).await;
    first.wire().expect(opcode::NOP_IN).await;
    first.wire().hang_up().await;
    quiesce().await;
    assert_eq!(second.read(0, 1).await, block(3));
}

#[tokio::test]
async fn both_paths_can_write_the_same_block_at_once() {
    let (mut first, mut second) = two_paths(&Lab::new()).await;
    for round in 0..50 {
        let (one, other) = (block(round), block(round + 100));
        assert_eq!(tokio::join!(first.write(0, &one), second.write(0, &other)), (0, 0));
        let found = first.read(0, 1).await;
        assert!(found == one || found == other);
    }
}

#[tokio::test]
async fn a_persistent_reservation_holds_on_every_gateway_and_can_be_preempted() {
    let lab = Lab::new();
    let (mut holder, mut rival) = (lab.log_in(0, "").await, lab.log_in_other(1).await);
    assert_eq!(rival.write(0, &block(1)).await, 0);
    assert_eq!(reserve_out(&mut holder, REGISTER, 0, 11).await, 0);
    assert_eq!(reserve_out(&mut holder, RESERVE, 11, 0).await, 0);
    assert_eq!((rival.write(0, &block(2)).await, rival.read(0, 1).await), (CONFLICT, block(1).to_vec()));

    let mut holder = lab.log_in(0, "").await;
    assert_eq!(holder.write(0, &block(3)).await, 0, "it did not outlive its session");
    let queued = holder.write_command(0, 1);
    holder.wire().send(queued).await;
    quiesce().await;

    assert_eq!(reserve_out(&mut rival, REGISTER, 0, 22).await, 0);
    assert_eq!(reserve_out(&mut rival, PREEMPT_AND_ABORT, 22, 11).await, 0);
    assert_eq!(outcome(&holder.finish(&block(4)).await.0), CONFLICT);
    assert_eq!((holder.test_ready().await, holder.write(0, &block(5)).await), (0x0206_2a05, CONFLICT));
    let keys = holder.run(&[0x5e, 0, 0, 0, 0, 0, 0, 0, 255], &[]).await.1;
    assert_eq!(
        (&keys[4..], rival.read(0, 1).await),
        (&[0, 0, 0, 8, 0, 0, 0, 0, 0, 0, 0, 22][..], block(3).to_vec())
    );
}

#[tokio::test]
async fn a_gateway_that_misses_a_reservation_is_fenced() {
    let lab = Lab::with_timeouts(IMPATIENT);
    let (mut holder, mut rival) = (lab.log_in(0, "").await, lab.log_in_other(1).await);
    assert_eq!((holder.test_ready().await, rival.test_ready().await), (0, 0));
    lab.world.state.lock().silent.insert(GatewayId(1));
    assert_eq!(holder.run(&[0x16], &[]).await.0, 0);
    rival.start_write(0, block(1)).await;
    assert_eq!((rival.wire().next().await, holder.read(0, 1).await), (None, vec![0; 512]));
}

#[tokio::test]
async fn a_reserve_ends_with_its_session_its_gateway_or_a_reset() {
    let lab = Lab::with_timeouts(IMPATIENT);
    let (mut holder, mut rival) = (lab.log_in(0, "").await, lab.log_in_other(1).await);
    assert_eq!((holder.run(&[0x16], &[]).await.0, rival.test_ready().await), (0, CONFLICT));
    assert_eq!((holder.log_out(0, 0).await, rival.test_ready().await), (0, 0));

    let mut holder = lab.log_in(0, "").await;
    assert_eq!(holder.run(&[0x16], &[]).await.0, 0);
    assert_eq!(rival.manage(5, &Pdu::new(0, 0), 0).await, 0);
    for host in [&mut holder, &mut rival] {
        assert_eq!((host.test_ready().await, host.test_ready().await), (0x0206_2903, 0));
    }

    let lab = Lab::with_timeouts(Timeouts { review: Duration::from_millis(10), ..IMPATIENT });
    let (mut holder, mut rival) = (lab.log_in(0, "").await, lab.log_in_other(1).await);
    assert_eq!((holder.run(&[0x16], &[]).await.0, rival.test_ready().await), (0, CONFLICT));
    lab.world.state.lock().silent.insert(GatewayId(0));
    tokio::time::timeout(PATIENCE, async { while rival.test_ready().await != 0 {} }).await.unwrap();
}
