//! Runs this crate against a model on a seeded cluster: snapshots, clones, rollbacks and deletion, while
//! applications write, and while whoever does the work crashes at any point. `SIM_SEED=N` replays one seed,
//! and `SIM_SEEDS=N` runs that many.

pub mod cluster;
mod costs;
mod lane;
mod object;

use std::collections::BTreeMap;
use std::future::poll_fn;
use std::sync::Arc;
use std::task::Poll;
use std::time::Duration;

use cuttle_client::ObjectError;
use futures::future::try_join_all;
use tokio_util::sync::CancellationToken;
use tokio_util::task::AbortOnDropHandle;

use self::cluster::{Client, delay, roll};
use self::lane::{LANES, Lane, State, VOLUME_BYTES, blank, read_all};
use crate::{Access, Comparison, NewSnapshot, NewVolume, Volume, VolumeError, Volumes};

const USUAL_SEEDS: u64 = 8;
const STEPS: usize = 30;

struct Model {
    admin: Volumes,
    running: BTreeMap<String, Running>,
    trash: BTreeMap<String, [State; LANES]>,
    /// By volume and name, with whether each outlives its volume.
    snapshots: BTreeMap<(String, String), ([State; LANES], bool)>,
}

struct Running {
    handles: Vec<Volume>,
    lanes: [Arc<Lane>; LANES],
    stop: CancellationToken,
    tasks: Vec<tokio::task::JoinHandle<()>>,
}

/// Drops the work at some point, unless it ends first.
async fn crashing<T>(work: impl Future<Output = T>) -> Option<T> {
    let (mut work, mut polls) = (Box::pin(work), roll(1 << roll(12)));
    poll_fn(|context| match polls.checked_sub(1) {
        None => Poll::Ready(None),
        Some(left) => {
            polls = left;
            work.as_mut().poll(context).map(Some)
        }
    })
    .await
}

/// Returns whether the work is done, rather than to be tried again.
fn is_done<T>(outcome: Result<T, VolumeError>) -> bool {
    match outcome {
        Ok(_) => true,
        Err(VolumeError::Data { cause: ObjectError::Full, .. }) => false,
        Err(error) if error.is_transient() => false,
        Err(error) => panic!("{error}"),
    }
}

fn pick<K: Clone, V>(map: &BTreeMap<K, V>) -> Option<K> {
    map.keys().nth(roll(map.len().max(1) as u64) as usize).cloned()
}

impl Model {
    fn process(&self) -> Volumes {
        Volumes::new(self.admin.client.another())
    }

    async fn start(&mut self, name: &str, states: [State; LANES]) {
        let mut accesses = match roll(3) {
            0 => vec![Access::writer("a")],
            1 => vec![Access::writer("a"), Access::reader("b")],
            _ => vec![Access::shared_writer("a"), Access::shared_writer("b")],
        };
        // More than one transaction can give new generations to.
        let crowd = if roll(40) == 0 { 32 } else { 0 };
        accesses.splice(0..0, (0..crowd).map(|index| Access::reader(index.to_string())));
        let mut handles = Vec::new();
        for access in accesses {
            handles.push(self.process().attach(name, &access).await.unwrap());
        }
        assert!(read_all(&handles[0]).await == states, "{name} does not hold what it should");
        let (stop, lanes) = (
            CancellationToken::new(),
            std::array::from_fn(|index| Arc::new(Lane::new(index, states[index].clone()))),
        );
        let run = |lane: &Arc<Lane>| {
            let (lane, handles, stop) = (lane.clone(), handles[crowd..].to_vec(), stop.clone());
            tokio::spawn(async move {
                while !stop.is_cancelled() {
                    lane.step(&handles).await;
                }
            })
        };
        let tasks = lanes.iter().map(run).collect();
        self.running.insert(name.into(), Running { handles, lanes, stop, tasks });
    }

    async fn stop(&mut self, name: &str) -> [State; LANES] {
        let Running { handles, lanes, stop, tasks } = self.running.remove(name).unwrap();
        stop.cancel();
        try_join_all(tasks).await.unwrap();
        let states = lanes.map(|lane| lane.state());
        assert!(read_all(&handles[0]).await == states, "{name} has lost a write");
        while !is_done(self.admin.detach_all(name).await) {}
        states
    }

    async fn read_snapshot(&self, volume: &str, name: &str) -> [State; LANES] {
        let reader = self.process().attach(volume, &Access::reader("viewer").snapshot(name)).await.unwrap();
        let states = read_all(&reader).await;
        reader.detach().await.unwrap();
        states
    }

    async fn snapshot(&mut self, volume: &str, name: &str) {
        let (new, lanes) = (
            NewSnapshot::new(volume, name).outlives_volume(roll(2) == 0),
            self.running[volume].lanes.clone(),
        );
        let before = lanes.each_ref().map(|lane| lane.acknowledged());
        crashing(self.process().create_snapshot(&new)).await;
        while !is_done(self.admin.ensure_snapshot(&new).await) {}
        let allowed: Vec<_> =
            lanes.iter().zip(before).map(|(lane, first)| lane.states_since(first)).collect();
        let states = self.read_snapshot(volume, name).await;
        assert!(
            allowed.iter().zip(&states).all(|(allowed, state)| allowed.contains(state)),
            "{volume}@{name} is no cut"
        );
        self.snapshots.insert((volume.into(), name.into()), (states, new.outlives_volume));
    }

    async fn step(&mut self, name: &str) {
        let (volume, snapshot) = (pick(&self.running).unwrap(), pick(&self.snapshots));
        let held = snapshot.as_ref().map(|key| self.snapshots[key].0.clone());
        match (roll(16), snapshot.zip(held)) {
            (0..4, _) | (_, None) => self.snapshot(&volume, name).await,
            (4..7, Some((key, _))) => {
                while !is_done(self.admin.delete_snapshot(&key.0, &key.1).await) {}
                self.snapshots.remove(&key);
            }
            (7..9, Some(((origin, snapshot), held))) if self.running.len() < 3 => {
                let size = self.admin.find_snapshot(&origin, &snapshot).await.unwrap().unwrap().size;
                let new = NewVolume::new(name, size + roll(2)).from_snapshot(origin, snapshot);
                crashing(self.process().create(&new)).await;
                while !is_done(self.admin.ensure(&new).await) {}
                self.start(name, held).await;
            }
            (9, Some(((volume, snapshot), held))) if self.running.contains_key(&volume) => {
                self.stop(&volume).await;
                crashing(self.process().rollback(&volume, &snapshot)).await;
                while !is_done(self.admin.rollback(&volume, &snapshot).await) {}
                self.start(&volume, held).await;
            }
            (10, Some(((volume, snapshot), held))) if self.running.contains_key(&volume) => {
                assert!(
                    self.read_snapshot(&volume, &snapshot).await == held,
                    "{volume}@{snapshot} has changed"
                );
            }
            (11 | 12, _) => drop(crashing(self.process().flatten(&volume)).await.map(is_done)),
            (13, _) => {
                let size = self.admin.show(&volume).await.unwrap().size + 1;
                crashing(self.process().resize(&volume, size)).await;
            }
            (14, _) if !self.trash.is_empty() => {
                let (volume, states) = self.trash.pop_first().unwrap();
                while !is_done(self.admin.undelete(&volume).await) {}
                self.start(&volume, states).await;
            }
            _ if self.running.len() > 1 => self.delete(&volume).await,
            _ => {
                let states = self.stop(&volume).await;
                self.start(&volume, states).await;
            }
        }
    }

    async fn delete(&mut self, volume: &str) {
        let states = self.stop(volume).await;
        if roll(2) == 0 {
            while !is_done(self.admin.trash(volume).await) {}
            self.trash.insert(volume.into(), states);
        } else {
            while !is_done(self.admin.delete_later(volume).await) {}
            self.snapshots.retain(|(holder, _), (_, outlives_volume)| holder != volume || *outlives_volume);
        }
    }

    /// Every snapshot is still whole. Once they are gone, each volume ends as one layer that holds nothing else.
    async fn wind_up(mut self) {
        let world = self.admin.client.world.clone();
        world.lock().unwrap().full_percent = 0;
        for ((volume, snapshot), (held, _)) in std::mem::take(&mut self.snapshots) {
            self.admin
                .create(&NewVolume::new("check", 2 * VOLUME_BYTES).from_snapshot(&volume, &snapshot))
                .await
                .unwrap();
            self.admin.delete_snapshot(&volume, &snapshot).await.unwrap();
            self.start("check", held).await;
            self.stop("check").await;
            self.admin.delete("check").await.unwrap();
        }
        self.admin.set_trash_retention(Duration::ZERO).await.unwrap();
        let names: Vec<_> = self.running.keys().cloned().collect();
        for name in &names {
            while !is_done(self.admin.flatten(name).await) {}
        }
        for _ in 0..4 {
            while !is_done(self.admin.purge().await) {}
        }
        assert_eq!(self.admin.list_trash().await.unwrap(), []);
        for name in &names {
            self.stop(name).await;
            let info = self.admin.show(name).await.unwrap();
            assert!(info.layout.tags().count() == 1 && !info.layout.littered, "{:?}", info.layout);
            assert_eq!(self.admin.space(&info).await.unwrap().snapshot_bytes, 0);
            self.admin.delete(name).await.unwrap();
        }
        let world = world.lock().unwrap();
        assert!(world.objects.values().all(BTreeMap::is_empty), "objects have leaked");
        assert!(world.records.keys().all(|key| !key.contains('/')), "records have leaked");
    }
}

fn purger(volumes: Volumes) -> AbortOnDropHandle<()> {
    AbortOnDropHandle::new(tokio::spawn(async move {
        loop {
            crashing(volumes.purge()).await.map(is_done);
            delay().await;
        }
    }))
}

fn for_each_seed<F: Future<Output = ()>>(test: impl Fn(Volumes) -> F) {
    let number = |name| std::env::var(name).ok().map(|text| text.parse::<u64>().unwrap());
    let seeds =
        number("SIM_SEED").map_or(0..number("SIM_SEEDS").unwrap_or(USUAL_SEEDS), |seed| seed..seed + 1);
    for seed in seeds {
        println!("SIM_SEED={seed}");
        let runtime = tokio::runtime::Builder::new_current_thread().enable_time().build().unwrap();
        runtime.block_on(test(Volumes::new(Client::start(seed))));
    }
}

#[test]
fn snapshots_clones_and_deletion_agree_with_a_model_through_writes_and_crashes() {
    for_each_seed(async |admin| {
        admin.client.world.lock().unwrap().full_percent = [0, 5, 40][roll(3) as usize];
        admin.create(&NewVolume::new("first", VOLUME_BYTES)).await.unwrap();
        let (running, trash, snapshots) = Default::default();
        let mut model = Model { admin, running, trash, snapshots };
        let purgers = [purger(model.process()), purger(model.process())];
        model.start("first", blank()).await;
        for step in 0..STEPS {
            model.step(&format!("n{step}")).await;
        }
        model.wind_up().await;
        assert!(!purgers.iter().any(AbortOnDropHandle::is_finished), "a purge has failed");
    });
}

#[test]
fn merges_that_race_one_another_and_the_writers_on_a_full_cluster_lose_nothing() {
    for_each_seed(async |admin| {
        admin.client.world.lock().unwrap().full_percent = 50;
        admin.create(&NewVolume::new("disk", VOLUME_BYTES)).await.unwrap();
        let (running, trash, snapshots) = Default::default();
        let mut model = Model { admin, running, trash, snapshots };
        let purgers = [(); 4].map(|()| purger(model.process()));
        model.start("disk", blank()).await;
        for _ in 0..STEPS / 2 {
            model.snapshot("disk", "s").await;
            while !is_done(model.admin.delete_snapshot("disk", "s").await) {}
            while !is_done(model.admin.purge().await) {}
        }
        model.stop("disk").await;
        assert!(!purgers.iter().any(AbortOnDropHandle::is_finished), "a purge has failed");
    });
}

#[test]
fn compare_and_write_loses_no_increment_and_repeats_none_while_layers_change() {
    for_each_seed(async |admin| {
        admin.create(&NewVolume::new("disk", 1)).await.unwrap();
        let (process, mut tasks) = (|| Volumes::new(admin.client.another()), Vec::new());
        for owner in ["a", "b", "c"] {
            let volume = process().attach("disk", &Access::shared_writer(owner)).await.unwrap();
            tasks.push(tokio::spawn(async move {
                let mut increments = 0;
                while increments < 20 {
                    let old = volume.read(0, 1).await.unwrap();
                    let outcome = volume.compare_and_write(0, &old, vec![old[0] + 1].into()).await.unwrap();
                    increments += u8::from(outcome == Comparison::Written);
                }
            }));
        }
        let purger = purger(process());
        while !tasks.iter().all(tokio::task::JoinHandle::is_finished) {
            match admin.create_snapshot(&NewSnapshot::new("disk", "s")).await {
                Err(VolumeError::TooDeep { .. }) => {}
                outcome => admin.delete_snapshot("disk", &outcome.unwrap().name).await.unwrap(),
            }
        }
        try_join_all(tasks).await.unwrap();
        let reader = admin.attach("disk", &Access::reader("viewer")).await.unwrap();
        assert_eq!((reader.read(0, 1).await.unwrap()[0], purger.is_finished()), (60, false));
    });
}
