//! What I/O costs in requests, which no timing can hide.

use super::cluster::Client;
use crate::{Access, NewSnapshot, NewVolume, Volumes};

const BLOCK: u64 = 4096;

#[tokio::test]
async fn a_read_takes_one_request_at_any_depth_and_a_first_write_copies_nothing() {
    let volumes = Volumes::new(Client::start(1));
    volumes.client.world.lock().unwrap().keeps_answers = true;
    let requests = || volumes.client.world.lock().unwrap().requests;
    let mut new = NewVolume::new("0", 9 * BLOCK);
    for depth in 0..9 {
        volumes.create(&new).await.unwrap();
        let volume = volumes.attach(&new.name, &Access::writer("a")).await.unwrap();
        let before = requests();
        volume.write(depth * BLOCK, vec![depth as u8 + 1; BLOCK as usize].into()).await.unwrap();
        assert_eq!(requests() - before, 1, "a write at depth {depth}");
        assert_eq!(volumes.show(&new.name).await.unwrap().usage.unwrap().bytes, BLOCK);

        // The first read learns which layer holds what.
        volume.read(0, 1).await.unwrap();
        let before = requests();
        for block in 0..=depth {
            assert_eq!(
                volume.read(block * BLOCK, BLOCK).await.unwrap(),
                vec![block as u8 + 1; BLOCK as usize]
            );
        }
        assert_eq!(requests() - before, depth + 1, "reads at depth {depth}");
        volumes.create_snapshot(&NewSnapshot::new(&new.name, "s")).await.unwrap();
        new = NewVolume::new((depth + 1).to_string(), new.size).from_snapshot(&new.name, "s");
    }
}
