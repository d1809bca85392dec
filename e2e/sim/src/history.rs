//! What clients saw, and the check that one order of their requests explains it all.

use std::collections::BTreeMap;

use porcupine_rs::{Model, Operation, check_operations};

use crate::workload::{Contents, Write};
use crate::world::Checked;

#[derive(Clone, Debug)]
pub enum Observed {
    Read(Contents),
    Wrote(Write),
    ConditionFailed(Write),
    /// It failed, and may have run in an earlier attempt.
    Perhaps(Write),
}

#[derive(Default)]
pub struct History {
    objects: BTreeMap<usize, Vec<Operation<Object>>>,
    clock: i64,
}

impl History {
    /// A moment later than all before it.
    pub fn moment(&mut self) -> i64 {
        self.clock += 1;
        self.clock
    }

    /// Records a request that began at `call_time` and ends now.
    pub fn record(&mut self, object: usize, call_time: i64, generation: u64, observed: Observed) {
        let (return_time, op) = (self.moment(), (generation, observed));
        self.objects.entry(object).or_default().push(Operation {
            client_id: None,
            call_time,
            return_time,
            op,
            metadata: None,
        });
    }

    pub fn check(&self) -> Checked {
        match self.objects.iter().find(|(_, operations)| !check_operations(operations)) {
            Some((object, _)) => Err(format!("the history of object {object} is not linearizable")),
            None => Ok(()),
        }
    }
}

#[derive(Clone, Debug)]
struct Object;

impl Model for Object {
    /// The newest generation that has used it, and all that it may hold.
    type State = (u64, Vec<Contents>);
    type Op = (u64, Observed);
    type Metadata = ();

    fn init() -> Self::State {
        (0, vec![Contents::default()])
    }

    fn step((newest, possible): &Self::State, (generation, observed): &Self::Op) -> (bool, Self::State) {
        let is_fenced = (1..*newest).contains(generation);
        let possible = possible.iter();
        let mut next: Vec<_> = match observed {
            Observed::Perhaps(write) => {
                let written =
                    possible.clone().filter(|_| !is_fenced).filter_map(|contents| write.apply(contents));
                possible.cloned().chain(written).collect()
            }
            _ if is_fenced => Vec::new(),
            Observed::Read(seen) => possible.filter(|&contents| contents == seen).cloned().collect(),
            Observed::Wrote(write) => possible.filter_map(|contents| write.apply(contents)).collect(),
            Observed::ConditionFailed(write) => {
                possible.filter(|contents| write.apply(contents).is_none()).cloned().collect()
            }
        };
        next.sort();
        next.dedup();
        let newest = if matches!(observed, Observed::Perhaps(_)) { *newest } else { *newest.max(generation) };
        (!next.is_empty(), (newest, next))
    }
}

#[cfg(test)]
mod tests {
    use rand::SeedableRng;

    use super::*;

    #[test]
    fn the_check_refuses_lost_writes_and_fenced_writers() {
        let (mut rng, empty) = (rand_chacha::ChaCha8Rng::seed_from_u64(1), Contents::default());
        let mut writes = std::iter::repeat_with(|| Write::draw(&mut rng, 5, &empty));
        let write = writes.find(|write| write.apply(&empty).is_some_and(|after| after != empty)).unwrap();
        let (wrote, perhaps) = (Observed::Wrote(write.clone()), Observed::Perhaps(write.clone()));
        let (old, new) = (Observed::Read(empty.clone()), Observed::Read(write.apply(&empty).unwrap()));
        let cases = [
            ("a write is read back", vec![(0, &wrote), (0, &new)], true),
            ("a write is lost", vec![(0, &wrote), (0, &old)], false),
            ("a read goes back", vec![(0, &perhaps), (0, &new), (0, &old)], false),
            ("a failed write never ran", vec![(0, &perhaps), (0, &old)], true),
            ("a fenced writer is obeyed", vec![(2, &old), (1, &wrote)], false),
            ("a fenced write lands unseen", vec![(2, &old), (1, &perhaps), (2, &new)], false),
        ];
        for (name, operations, expected) in cases {
            let mut history = History::default();
            for (generation, observed) in operations {
                let start = history.moment();
                history.record(0, start, generation, observed.clone());
            }
            assert_eq!(history.check().is_ok(), expected, "{name}");
        }
    }
}
