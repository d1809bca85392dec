//! The store against the model, through crashes and faults.

use std::collections::BTreeMap;
use std::ops::Range;
use std::rc::Rc;

use cuttle_store::sim::SimDisk;
use cuttle_store::{Error, Op, OpenError, ReadId, Store, Ticket};
use rand::{Rng, SeedableRng};
use rand_chacha::ChaCha8Rng;

use crate::model::{Faults, Model, Object, SPAN, object_name, random_range};
use crate::support::{MIB, noise, open, seeds, settle, transaction, write};

/// A disk, and every state that its store may come back in.
struct Run {
    disk: SimDisk,
    rng: ChaCha8Rng,
    faults: Faults,
    /// From the last acknowledged state to the last submitted.
    states: BTreeMap<Ticket, Model>,
    reads: BTreeMap<ReadId, (Range<u64>, Rc<Object>)>,
    refusals: u32,
    /// On odd seeds, most transactions ask for compression.
    compresses: bool,
}

impl Run {
    fn new(seed: u64) -> Self {
        Self::with_size(seed, 16 * MIB)
    }

    fn with_size(seed: u64, size: u64) -> Self {
        println!("STORE_SEED={seed}");
        let (disk, states) = (SimDisk::new(size, seed), BTreeMap::from([Default::default()]));
        Self {
            disk,
            rng: ChaCha8Rng::seed_from_u64(seed),
            faults: Faults::None,
            states,
            reads: BTreeMap::new(),
            refusals: 0,
            compresses: seed % 2 == 1,
        }
    }

    fn model(&self) -> &Model {
        self.states.last_key_value().unwrap().1
    }

    /// Opens the store, which must hold every acknowledged transaction, and whole later ones in order.
    fn recover(&mut self) -> Result<Store<SimDisk>, OpenError> {
        let mut store = open(&self.disk)?;
        let ticket = store.durable();
        let model = self.states.remove(&ticket).unwrap_or_else(|| panic!("{ticket:?} is too old or too new"));
        self.states = BTreeMap::from([(ticket, model)]);
        self.reads.clear();
        self.model().check(&mut store, &self.disk, self.faults)?;
        Ok(store)
    }

    fn work(&mut self, store: &mut Store<SimDisk>, steps: usize) -> Result<(), Error> {
        let result = (0..steps).try_for_each(|_| self.step(store));
        self.acknowledge(store);
        result
    }

    fn acknowledge(&mut self, store: &Store<SimDisk>) {
        self.states = self.states.split_off(&store.durable());
    }

    fn step(&mut self, store: &mut Store<SimDisk>) -> Result<(), Error> {
        let mut model = self.model().clone();
        match self.rng.random_range(0..100) {
            0..30 if !store.is_congested() => {
                match store.submit(model.change(&mut self.rng, self.compresses)) {
                    Ok(ticket) => drop(self.states.insert(ticket, model)),
                    Err(Error::NoSpace) => self.refusals += 1,
                    Err(error) => return Err(error),
                }
            }
            30..38 => {
                let (name, range) = (object_name(&mut self.rng), random_range(&mut self.rng));
                let object = model.0.remove(&name).unwrap_or_default();
                self.reads.insert(store.read(&name, range.clone())?, (range, object));
            }
            38..44 => model.probe(store, &mut self.rng)?,
            44 => (0..self.rng.random_range(1..8)).for_each(|_| store.seal()),
            45..70 => store.poll()?,
            _ => {
                self.disk.step();
                store.poll()?;
            }
        }
        self.acknowledge(store);
        self.check_reads(store);
        Ok(())
    }

    fn check_reads(&mut self, store: &mut Store<SimDisk>) {
        while let Some((id, pieces)) = store.take_read() {
            let (range, object) = self.reads.remove(&id).expect("a read finishes once");
            object.check_read(range, &pieces, self.faults);
        }
    }

    fn check_nothing_leaked(&mut self) {
        let mut store = self.recover().unwrap();
        for name in self.model().0.keys() {
            store.submit(transaction(name, [Op::Remove])).unwrap();
        }
        store.close().unwrap();
        assert_eq!(open(&self.disk).unwrap().space().used, 0);
    }

    /// Replacing every block, a few at a time, must use up all that an object's packs are said to save.
    fn check_savings(&mut self) {
        drop(self.recover().unwrap());
        for name in self.model().0.keys() {
            let disk = self.disk.fork();
            let mut store = open(&disk).unwrap();
            let stat = store.stat(name).unwrap().unwrap();
            let mut saved = stat.allocated - stat.stored;
            for offset in (0..SPAN as u64).step_by(3 * 4096) {
                store.submit(transaction(name, [Op::Damage { offset, length: 3 * 4096 }])).unwrap();
                let stat = store.stat(name).unwrap().unwrap();
                let left = stat.allocated - stat.stored;
                assert!(left <= saved && saved - left <= 3 * 4096);
                saved = left;
            }
            assert_eq!(saved, 0);
        }
    }

    fn rest(&mut self, store: &mut Store<SimDisk>) -> Result<(), Error> {
        settle(store, &self.disk)?;
        store.seal();
        settle(store, &self.disk)?;
        self.acknowledge(store);
        self.check_reads(store);
        assert!(self.reads.is_empty() && self.states.len() == 1, "an idle store has work left");
        Ok(())
    }
}

#[test]
fn power_loss_at_every_write_loses_nothing_acknowledged() {
    for seed in seeds(2) {
        let mut losses = 0;
        let checkpoints = loop {
            let mut run = Run::new(seed);
            run.disk.fail_after(losses);
            let attempt = (|| {
                let mut store = run.recover()?;
                run.work(&mut store, 110)?;
                let checkpoints = store.counters().checkpoints;
                drop(store);
                // Recovery writes too, and must bear a crash like everything else.
                let mut store = run.recover()?;
                run.work(&mut store, 20)?;
                store.close()?;
                Ok(checkpoints)
            })();
            match attempt {
                Ok(checkpoints) => break checkpoints,
                Err(OpenError::Failed(Error::Io { .. })) => losses += 1,
                Err(other) => panic!("after {losses} writes: {other}"),
            }
            run.disk.power_loss();
            run.recover().unwrap();
        };
        assert!(
            seed != 0 || (losses > 50 && checkpoints > 1),
            "only {losses} writes and {checkpoints} checkpoints"
        );
    }
}

#[test]
fn long_runs_match_the_model_through_crashes_and_failed_syncs() {
    for seed in seeds(6) {
        let mut run = Run::new(seed);
        for _ in 0..12 {
            let arm = |run: &mut Run| match run.rng.random_range(0..8) {
                0 => run.disk.fail_next_sync(),
                1 => run.disk.fail_after(run.rng.random_range(0..30)),
                _ => {}
            };
            arm(&mut run);
            let attempt = run.recover().and_then(|mut store| {
                run.work(&mut store, 150)?;
                arm(&mut run);
                Ok(run.work(&mut store, 50)?)
            });
            assert!(matches!(attempt, Ok(()) | Err(OpenError::Failed(Error::Io { .. }))), "{attempt:?}");
            if run.rng.random() { run.disk.crash() } else { run.disk.power_loss() }
        }
        // A fork has no failure armed.
        run.disk = run.disk.fork();
        run.check_savings();
        run.check_nothing_leaked();
    }
}

#[test]
fn a_full_disk_matches_the_model_and_can_always_be_emptied() {
    let mut refusals = 0;
    for seed in seeds(4) {
        let mut run = Run::with_size(seed, 4 * MIB);
        let (mut store, mut model) = (run.recover().unwrap(), Model::default());
        for number in 0..5 + seed as u8 % 3 {
            let (name, ballast) = (vec![b'z', number].into(), write(0, &noise(seed, 380 << 10)));
            model.apply(&name, &ballast);
            run.states.insert(store.submit(transaction(&name, [ballast])).unwrap(), model.clone());
        }
        for _ in 0..3 {
            run.work(&mut store, 300).unwrap();
            run.disk.power_loss();
            store = run.recover().unwrap();
        }
        run.check_nothing_leaked();
        refusals += run.refusals;
    }
    assert!(refusals > 0);
}

#[test]
fn rot_and_misdirected_writes_never_give_wrong_answers() {
    let (mut harmed, mut refused) = (0, 0);
    for seed in seeds(16) {
        let mut run = Run::new(seed);
        let mut store = run.recover().unwrap();
        run.work(&mut store, 100).unwrap();
        run.faults = Faults::Injected;
        let attempt = (|| {
            run.disk.misdirect_next_write();
            run.work(&mut store, 60)?;
            run.rest(&mut store)?;
            for _ in 0..seed % 8 {
                run.disk.rot_any_block();
                run.disk.rot_data_block();
                run.disk.break_data_block();
            }
            // Damage to the last batch cannot be judged, so acknowledgements count only up to a seal.
            run.work(&mut store, 20)?;
            run.rest(&mut store)?;
            run.disk.power_loss();
            let mut store = run.recover()?;
            Ok(run.model().check(&mut store, &run.disk, run.faults)?)
        })();
        match attempt {
            Ok(harm) => harmed += u32::from(harm),
            Err(OpenError::Corrupt { .. } | OpenError::Failed(Error::Io { .. })) => refused += 1,
            Err(other) => panic!("{other}"),
        }
    }
    assert!(seeds(16).count() == 1 || (harmed > 0 && refused > 0), "{harmed} harmed and {refused} refused");
}

#[test]
fn a_seed_replays_exactly() {
    let [first, second] = [(); 2].map(|()| {
        let mut run = Run::new(7);
        let mut store = run.recover().unwrap();
        run.work(&mut store, 200).unwrap();
        run.disk.power_loss();
        let recovered = run.recover().unwrap();
        (
            store.counters(),
            recovered.counters(),
            recovered.durable(),
            recovered.space(),
            run.disk.occupied_bytes(),
        )
    });
    assert_eq!(first, second);
}

#[test]
fn a_postponed_transaction_is_durable_with_the_next_or_when_asked_and_no_sooner() {
    let causes: [fn(&mut Store<SimDisk>); 4] = [
        Store::hurry,
        Store::seal,
        |store| _ = store.submit(transaction(b"b", [write(0, &noise(1, 100))])).unwrap(),
        |store| _ = store.submit(transaction(b"b", [write(0, &noise(1, 16 << 10))])).unwrap(),
    ];
    for cause in causes {
        let disk = SimDisk::new(16 * MIB, 1);
        let mut store = open(&disk).unwrap();
        let run = |store: &mut Store<SimDisk>| {
            store.poll().unwrap();
            while disk.step() {
                store.poll().unwrap();
            }
        };
        let mut postponed = transaction(b"a", [Op::Tag([1; 16])]);
        postponed.postpone();
        let ticket = store.submit(postponed).unwrap();
        run(&mut store);
        assert!(store.durable() < ticket);
        cause(&mut store);
        run(&mut store);
        assert!(store.durable() >= ticket);
        disk.power_loss();
        assert!(open(&disk).unwrap().stat(b"a").unwrap().is_some());
    }
}
